# Stands in for Rust's image. It builds from vendored crates, and needs no network for that.
FROM standfast-test/debian
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev && apt-get clean
# Marks this image, and the build stages made of it, for removal.
LABEL standfast-test=builder
COPY . /opt/
ENV PATH=/opt/rust/bin:$PATH CARGO_HOME=/opt/cargo CARGO_INCREMENTAL=0 CARGO_NET_OFFLINE=true
RUN mkdir $CARGO_HOME && printf '%s\n' 'source.crates-io.replace-with = "vendored"' \
      'source.vendored.directory = "/opt/vendor"' >$CARGO_HOME/config.toml
