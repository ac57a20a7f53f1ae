# From the top of the repository: docker build -f ops/docker/Dockerfile -t hayloft .
FROM rust:1.95-bookworm AS build
# Without nasm, libjpeg is built with no SIMD on x86.
RUN apt-get update && apt-get install --yes --no-install-recommends nasm
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package hayloft

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates ffmpeg libvips-tools \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system hayloft \
    && install --directory --owner hayloft /data \
    && echo 'data = "/data"' > /etc/hayloft-image.toml
COPY --from=build /source/target/release/hayloft /usr/local/bin/
USER hayloft
# A variable would beat your own settings file. This file gives way to it, and then the default
# folder, ./data, is /data too.
ENV HAYLOFT_CONFIG=/etc/hayloft-image.toml
WORKDIR /
VOLUME /data
EXPOSE 8080 8090
ENTRYPOINT ["hayloft"]
CMD ["serve", "--listen=0.0.0.0:8080", "--admin-listen=0.0.0.0:8090"]
