# From the top of the repository: docker build -f deploy/docker/Dockerfile -t standfast .

# The runtime image is Debian or Ubuntu, with a C library no older than the builder's.
ARG BUILDER_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM $BUILDER_IMAGE AS build
ARG PROFILE=release
WORKDIR /src
# This includes .cargo/config.toml, which has the allocator's build options.
COPY . .
RUN cargo install --locked --profile "$PROFILE" --path . --bin standfast --root /out \
 && strip /out/bin/standfast \
 && rm -r target

FROM $RUNTIME_IMAGE
LABEL org.opencontainers.image.title="Standfast" \
      org.opencontainers.image.description="A Redis-compatible data store" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"

# The user has the ID that Redis's image uses, so that its volumes can be taken over.
# Operators pick IDs of their own, so /data is open to all of them.
RUN groupadd --system --gid 999 standfast \
 && useradd --system --uid 999 --gid 999 --home-dir /data standfast \
 && install -d -o standfast -g standfast -m 1777 /data \
 && apt-get update \
 && apt-get install -y --no-install-recommends redis-tools \
 && rm -r /usr/bin/redis-check-* /var/lib/apt/lists/* \
 && apt-get clean

# One program, which becomes the daemon by whose name it is started.
COPY --from=build /out/bin/standfast /usr/local/bin/
COPY deploy/docker/entrypoint /usr/local/bin/standfast-entrypoint
COPY LICENSE-APACHE LICENSE-MIT /usr/share/doc/standfast/
RUN for name in standfast-node standfast-sentinel standfast-cluster redis-server redis-sentinel; do \
      ln -s standfast "/usr/local/bin/$name"; \
    done

# `redis-server` starts with protected mode off, as in Redis's image. Our own names keep it on.
ENV STANDFAST_REDIS_UNPROTECTED=yes
USER 999:999
WORKDIR /data
VOLUME /data
# Clients, HTTP and the cluster bus; a sentinel's clients and HTTP.
EXPOSE 6379 7379 16379 26379 27379
HEALTHCHECK --interval=10s --timeout=10s --start-period=10s CMD ["standfast", "health"]
ENTRYPOINT ["standfast-entrypoint"]
CMD ["standfast-node"]
