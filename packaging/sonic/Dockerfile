# The plugins as a SONiC Application Extension. `make sonic` builds it, and supplies MANIFEST.
ARG BASE=debian:12-slim
FROM $BASE

RUN export DEBIAN_FRONTEND=noninteractive \
 && apt-get -qq update \
 && apt-get -qq install --no-install-recommends jq redis-tools >/dev/null \
 && apt-get clean && rm -rf /var/lib/apt/lists/*

COPY bin/pillion bin/pillion-ospfgr bin/pillion-cmcast bin/pillion-fspc \
     packaging/sonic/start-plugins packaging/sonic/pre-shutdown /usr/bin/

ARG MANIFEST
LABEL com.azure.sonic.manifest=$MANIFEST
ENTRYPOINT ["start-plugins"]
