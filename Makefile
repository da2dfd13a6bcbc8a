BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: help setup test demo docs lint bench image test-sid test-slurm test-install test-sanitised

help:  ## list the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 16

setup:  ## build .venv from requirements.txt, and install or name missing system libraries
	@bash setup.sh

test: setup  ## run the tests, on 1, 2 and 3 ranks; ARGS goes to pytest
	timeout 1800 $(BIN)/python -m pytest -q -n 2 --dist loadfile $(ARGS)

demo: setup  ## invert a synthetic geothermal survey on 2 ranks
	$(BIN)/mpiexec -n 2 $(BIN)/fem-adjoint invert problems/geothermal_survey/problem.toml --out out/demo
	@echo "Open $(CURDIR)/out/demo/report.html"

docs: setup  ## build the manual as a site
	rm -rf out/docs
	$(BIN)/python docs/site/build.py out/docs
	@echo "Open $(CURDIR)/out/docs/index.html"

lint: setup  ## ruff on all code, mypy on the package
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: setup  ## time fem-adjoint beside its rivals; ARGS goes to the benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

image:  ## build the container image and run the demo in it; BASE overrides the base image
	bash docker/containers.sh image

test-sid:  ## run the tests on Debian sid's own DOLFINx, in a container; ARGS goes to pytest
	bash docker/containers.sh sid $(ARGS)

test-sanitised: setup  ## run the tests of our C under the sanitisers; ARGS goes to pytest
	cache=$$(mktemp -d); trap 'rm -rf "$$cache"' EXIT; XDG_CACHE_HOME=$$cache ASAN_OPTIONS=detect_leaks=0 \
	CFLAGS="-fsanitize=address,undefined -fno-sanitize-recover=all" \
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	$(BIN)/python -m pytest -qs tests/solvers/test_multifrontal.py tests/forms/test_batches.py \
	tests/forward/transient/test_spectral.py tests/forward/transient/test_lattice.py \
	-k "any_pattern or non_symmetric or spaces or row or agree or entries" $(ARGS)

test-slurm: setup  ## as root: cancel and resume the demo on two local Slurm nodes; ARGS goes to pytest
	bash tests/slurm/run.sh $(ARGS)

test-install: setup  ## install the last commit from a wheel and from a git URL, and run it
	bash tests/installs/run.sh
