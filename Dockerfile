# One image with both programs: the chart runs the operator from it, and the operator injects it.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --package coopcache --package coopcache-operator \
    && install -D --target-directory /out target/release/coopcache target/release/coopcache-operator

# The same Debian as above, so the programs find the libraries that they were linked with.
FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ /usr/local/bin/
USER 65532:65532
ENTRYPOINT ["coopcache"]
