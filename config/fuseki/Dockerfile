# Apache publishes no Fuseki image, so this one is made of its Maven artifacts.
FROM maven:3.9-eclipse-temurin-21 AS jars
ARG FUSEKI_VERSION=5.6.0
WORKDIR /fuseki
COPY pom.xml .
RUN mvn -q -B dependency:copy-dependencies -DoutputDirectory=lib -Dfuseki.version=$FUSEKI_VERSION

FROM eclipse-temurin:21-jre
WORKDIR /fuseki
COPY --from=jars /fuseki/lib lib
RUN install -d -o 10001 -g 10001 databases
USER 10001:10001
EXPOSE 3030
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s \
  CMD ["bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/3030"]
ENTRYPOINT ["java", "-cp", "/fuseki/lib/*", "org.apache.jena.fuseki.main.cmds.FusekiMainCmd"]
