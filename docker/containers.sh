#!/usr/bin/env bash
# Builds a container and runs the project in it, with Docker where an engine answers and with buildah elsewhere.
#   containers.sh image                  the image for users: doctor, then the demo on a mounted folder
#   containers.sh sid [PYTEST ARGUMENTS]  the tests, on Debian sid's own DOLFINx
# BASE names the base image. Both engines keep their layers, so a second run rebuilds only what changed.
set -euo pipefail
cd -P "$(dirname "$0")/.."

fail() {
    echo "containers: $*" >&2
    exit 1
}

if docker info >/dev/null 2>&1; then
    engine=docker
elif command -v buildah >/dev/null; then
    engine=buildah
    # Slower than the defaults, but these need neither overlay mounts nor a container runtime.
    export STORAGE_DRIVER=${STORAGE_DRIVER:-vfs} BUILDAH_ISOLATION=${BUILDAH_ISOLATION:-chroot}
else
    fail "no Docker engine answers and buildah is absent. On Debian: sudo apt-get install buildah debootstrap"
fi

container=
apt_settings=$(mktemp)
trap 'rm -f "$apt_settings"; [ -z "$container" ] || buildah rm "$container" >/dev/null' EXIT

# Makes the base image $2 from the Debian suite $1, so that buildah needs no image registry.
bootstrap() {
    [ "$(id -u)" = 0 ] && command -v debootstrap >/dev/null ||
        fail "making a base image needs root and debootstrap. Or pull one with buildah and name it in BASE."
    container=$(buildah from scratch)
    local root
    root=$(buildah mount "$container")
    debootstrap --variant=minbase "$1" "$root"
    rm -rf "${root:?}"/var/cache/apt/archives/*.deb "${root:?}"/var/lib/apt/lists/*
    buildah commit --quiet --rm "$container" "$2"
    container=
}

# Builds the image $3 from the file $2 on the Debian suite $1.
build() {
    local options=(--file "$2" --tag "$3") base=${BASE:-}
    [ ! -f "${PIP_CERT:-}" ] || options+=(--secret "id=certificates,src=$PIP_CERT")
    # sid's index expires within days, so a host set up for a dated mirror has to pass that on.
    apt-config dump Acquire::Check-Valid-Until Acquire::Check-Date >"$apt_settings" 2>/dev/null || true
    options+=(--secret "id=apt,src=$apt_settings")
    if [ $engine = docker ]; then
        DOCKER_BUILDKIT=1 docker build "${options[@]}" --build-arg "BASE=${base:-debian:$1-slim}" .
        return
    fi
    if [ -z "$base" ]; then
        base=localhost/fem-adjoint-base:$1
        buildah inspect --type image "$base" >/dev/null 2>&1 || bootstrap "$1" "$base"
    fi
    buildah bud "${options[@]}" --layers --pull-never --ignorefile "$2.dockerignore" --build-arg "BASE=$base" .
    container=$(buildah from --pull-never "$3")
}

# Runs a command in $image, with $mounts.
run() {
    if [ $engine = docker ]; then
        docker run --rm --shm-size 1g "${mounts[@]}" "$image" "$@"
    else
        buildah run "${mounts[@]}" "$container" -- "$@"
    fi
}

case ${1:-} in
image)
    image=fem-adjoint
    build trixie docker/Dockerfile $image
    rm -rf out/image
    mkdir -p out/image
    mounts=(--volume "$PWD/out/image:/data")
    if [ "$(id -u)" = 0 ]; then chown 1000 out/image; else mounts+=(--user "$(id -u):$(id -g)"); fi
    [ "$(run id -u)" != 0 ] || fail "the image runs as root"
    run fem-adjoint doctor
    run fem-adjoint example crustal_geotherm geotherm
    run fem-adjoint check geotherm/problem.toml --out geotherm/out
    run fem-adjoint example geothermal_survey survey
    run mpiexec -n 2 fem-adjoint invert survey/problem.toml --out survey/out
    echo "The image is $image. Its report is $PWD/out/image/survey/out/report.html"
    ;;
sid)
    shift
    image=fem-adjoint-sid
    build sid docker/Dockerfile.sid $image
    mounts=(--volume "$PWD:/source:ro")
    [ -z "${FEM_ADJOINT_DATA:-}" ] || mounts+=(--volume "$(realpath "$FEM_ADJOINT_DATA"):/data:ro" --env FEM_ADJOINT_DATA=/data)
    # The tests run on a copy, so that nothing in the checkout ends up owned by root.
    run bash -ec 'mkdir /checkout; cd /checkout
        tar -c -C /source --exclude=./.venv --exclude=./out --exclude=__pycache__ . | tar -x --no-same-owner
        pip install --quiet --no-deps --no-build-isolation --editable .
        fem-adjoint doctor
        timeout 3600 python -m pytest -q -n 2 --dist loadfile "$@"' pytest "$@"
    ;;
*)
    fail "usage: containers.sh image | sid [PYTEST ARGUMENTS]"
    ;;
esac
