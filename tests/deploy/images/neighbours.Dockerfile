# Stands in for the images of HAProxy and of Prometheus, which starts as it does in its own.
FROM standfast-test/debian
RUN apt-get update && apt-get install -y --no-install-recommends haproxy prometheus && apt-get clean \
 && install -d -o nobody /prometheus
USER nobody
ENTRYPOINT ["prometheus"]
CMD ["--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/prometheus"]
