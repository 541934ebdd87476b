# One image with both programs: the chart runs the operator from it, and the operator injects it.
# It builds for the platform that it runs on, amd64 or arm64.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --package coopcache --package coopcache-operator \
    && install -D --target-directory /out/usr/local/bin target/release/coopcache target/release/coopcache-operator

# The programs link glibc and not musl, since a sidecar bounds its memory by tuning glibc's allocator.
# glibc resolves names with no further library. The dpkg entries let a scanner see what was copied.
WORKDIR /out
RUN set -eu; \
    cp --parents --dereference $(ldd usr/local/bin/* | grep -o '/[^ ]* (0x' | cut -d ' ' -f 1 | sort -u) \
        /etc/ssl/certs/ca-certificates.crt /etc/os-release .; \
    mkdir -p var/lib/dpkg/status.d; \
    for package in ca-certificates libc6 libgcc-s1; do \
        dpkg-query --status $package >var/lib/dpkg/status.d/$package; \
        install -D -m 644 /usr/share/doc/$package/copyright usr/share/doc/$package/copyright; \
    done; \
    install -D -m 644 /src/LICENSE usr/share/doc/coopcache/LICENSE; \
    echo 'hosts: files dns' >etc/nsswitch.conf; \
    echo 'coopcache:x:65532:65532::/tmp:' >etc/passwd; \
    echo 'coopcache:x:65532:' >etc/group; \
    mkdir -m 1777 tmp

FROM scratch
COPY --from=build /out/ /
ENV PATH=/usr/local/bin
USER 65532:65532
ENTRYPOINT ["coopcache"]
