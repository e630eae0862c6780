# An FRR and Pillion router for labs. From the top of a checkout, after `make build`:
#   docker build -f packaging/router/Dockerfile -t pillion-router:bookworm .
ARG BASE=debian:12-slim
FROM $BASE

RUN export DEBIAN_FRONTEND=noninteractive \
 && apt-get -qq update \
 && apt-get -qq install --no-install-recommends frr iproute2 iputils-ping nftables procps tcpdump tini >/dev/null \
 && apt-get clean && rm -rf /var/lib/apt/lists/*

COPY bin/pillion* packaging/router/start-router /usr/bin/

ENTRYPOINT ["tini", "-s", "--", "start-router"]
