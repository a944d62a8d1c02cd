FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir /source

FROM python:3.11-slim
COPY --from=build /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH SPARQL_PROXY_HOST=0.0.0.0 SPARQL_PROXY_PORT=8080
USER 10001:10001
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=20s \
  CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['SPARQL_PROXY_PORT'])); c.request('GET', '/_proxy/health'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["sparql-proxy"]
CMD ["serve"]
