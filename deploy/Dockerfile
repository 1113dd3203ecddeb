FROM python:3.11.11-slim-bookworm

COPY pyproject.toml README.md LICENSE /src/
COPY sim /src/sim
COPY streams /src/streams
COPY services /src/services
RUN pip install --no-cache-dir '/src[torch]' && rm -r /src \
    && useradd --create-home --uid 10001 twinloop

USER twinloop
WORKDIR /home/twinloop
# Compiles the simulator into this user's cache, so that no container has to.
RUN twinloop simulate factory --json && twinloop simulate vineyard --json

ENTRYPOINT ["twinloop"]
CMD ["--help"]
