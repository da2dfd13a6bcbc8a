# The whole stack and the pyadjoint check. From the top of the checkout: make image
# BASE is any Debian or Ubuntu image whose python3 is 3.12 or newer.
ARG BASE=debian:trixie-slim
FROM ${BASE}

COPY requirements.txt /opt/
# FFCx compiles forms at run time, so the compiler stays. Gmsh links to OpenGL and never draws here: unpacking
# libgl1 and libglx0, rather than installing them, leaves out Mesa and LLVM.
# The optional secret is a CA bundle, for networks that inspect TLS.
RUN --mount=type=secret,id=certificates set -eu; \
    if [ -s /run/secrets/certificates ]; then export PIP_CERT=/run/secrets/certificates; fi; \
    apt-get update -qq; \
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        gcc libc6-dev python3-dev python3-venv libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 libxext6; \
    cd /tmp; apt-get download -qq libgl1 libglx0; \
    for package in *.deb; do dpkg --extract "$package" /; done; ldconfig; \
    python3 -m venv /opt/venv; \
    sed -n '/^# DOLFINx/,$p' /opt/requirements.txt >running.txt; \
    /opt/venv/bin/pip install --quiet --no-cache-dir --no-deps --requirement running.txt; \
    find /opt/venv/lib/python3*/site-packages/numpy /opt/venv/lib/python3*/site-packages/scipy \
        /opt/venv/lib/python3*/site-packages/sympy -type d -name tests -prune -exec rm -r {} +; \
    useradd --uid 1000 --non-unique --home-dir /tmp user; install -d -o user /data; \
    apt-get clean; rm -rf /tmp/* /var/lib/apt/lists/* /usr/share/doc/*/changelog* /usr/share/man /opt/venv/share \
        /usr/share/locale /usr/bin/*lto-dump* /usr/lib/python3*/config-*/libpython*.a \
        /usr/lib/*/lib*san.so* /usr/lib/gcc/*/*/lib*san*

COPY . /opt/source
RUN --mount=type=secret,id=certificates set -eu; \
    if [ -s /run/secrets/certificates ]; then export PIP_CERT=/run/secrets/certificates; fi; \
    /opt/venv/bin/pip install --quiet --no-cache-dir --no-deps /opt/source

# Any user may write to /tmp, so the form cache also works under `--user "$(id -u)"`.
ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/bin HOME=/tmp LANG=C.UTF-8
USER 1000
WORKDIR /data
CMD ["fem-adjoint", "--help"]
