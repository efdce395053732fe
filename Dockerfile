# Any Debian with Node.js 24 serves as the base.
ARG BASE=node:24-bookworm-slim

FROM ${BASE} AS build
WORKDIR /source
COPY . .
# Where a build can reach no packages, run scripts/stage.sh beforehand and set this.
ARG STAGED=
RUN test -n "$STAGED" || { apt-get update && apt-get install -y --no-install-recommends g++ && scripts/stage.sh; }

FROM ${BASE}
RUN dpkg --status e2fsprogs xfsprogs mount >/dev/null 2>&1 || { \
  apt-get update && apt-get install -y --no-install-recommends e2fsprogs xfsprogs mount && rm -rf /var/lib/apt/lists; }
COPY --from=build /source/build/stage /opt/unilrc
ENV PATH=/opt/unilrc/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
USER 65532:65532
ENTRYPOINT ["unilrc"]
