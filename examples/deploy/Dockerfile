# From the top of the checkout:
#
#   docker build -f examples/deploy/Dockerfile -t sidehook .

FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=devel
RUN CGO_ENABLED=0 go build -trimpath -o /out/sidehook \
      -ldflags "-s -w -X github.com/sidehook/sidehook/internal/cli.version=$VERSION" . \
 && mkdir -m 700 /out/data

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/sidehook /usr/bin/sidehook
COPY --from=build --chown=65532:65532 /out/data /var/lib/sidehook
USER 65532:65532
# These outrank the config file, which is read from /etc/sidehook/config.yaml.
ENV SIDEHOOK_LISTEN=:8080 SIDEHOOK_ADMIN_LISTEN=:8090 SIDEHOOK_DATA_DIR=/var/lib/sidehook
VOLUME /var/lib/sidehook
EXPOSE 8080 8090
ENTRYPOINT ["/usr/bin/sidehook"]
CMD ["serve"]
