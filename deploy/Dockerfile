# From the top of the checkout: docker build -f deploy/Dockerfile -t soundpost .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md constraints.txt ./
COPY common common
COPY fusion fusion
COPY node node
COPY soundpost soundpost
RUN python -m venv /opt/soundpost \
 && /opt/soundpost/bin/pip install --no-cache-dir --constraint constraints.txt ".[mqtt]"

FROM python:3.11-slim-bookworm
# Debian removes superseded versions, so a pinned one would soon stop the build.
# hadolint ignore=DL3008
RUN apt-get update \
 && apt-get install --yes --no-install-recommends libportaudio2 \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 10001 --user-group --groups audio --home-dir /var/lib/soundpost --shell /usr/sbin/nologin soundpost \
 && install -d -o soundpost -g soundpost /var/lib/soundpost /var/lib/soundpost-token
COPY --from=build /opt/soundpost /opt/soundpost
ENV PATH=/opt/soundpost/bin:$PATH PYTHONUNBUFFERED=1 MPLCONFIGDIR=/tmp/matplotlib
USER 10001
WORKDIR /var/lib/soundpost
EXPOSE 7400 7401 7402
CMD ["soundpost", "--help"]
