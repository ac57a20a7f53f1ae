# From the top of the repository: docker build -f ops/docker/Dockerfile -t hayloft .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package hayloft

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates ffmpeg libvips-tools \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system hayloft \
    && install --directory --owner hayloft /data
COPY --from=build /source/target/release/hayloft /usr/local/bin/
USER hayloft
ENV HAYLOFT_DATA=/data
VOLUME /data
EXPOSE 8080 8090
ENTRYPOINT ["hayloft"]
CMD ["serve", "--listen=0.0.0.0:8080", "--admin-listen=0.0.0.0:8090"]
