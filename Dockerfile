FROM golang:1.26.8-bookworm AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags="-s -w" -o /out/system/usr/local/bin/drupe ./cmd/drupe
RUN mkdir -p /out/system/etc/ssl/certs && cp /etc/ssl/certs/ca-certificates.crt /out/system/etc/ssl/certs/
# Whoever --user names must be able to make a self-signed pair in /app.
RUN mkdir -p /out/data/app/files && chmod 1777 /out/data/app

FROM scratch
COPY --from=build /out/system/ /
COPY --from=build --chown=65532:65532 /out/data/ /
USER 65532:65532
WORKDIR /app
ENV PATH=/usr/local/bin BIND_ADDR=0.0.0.0:3000 STORAGE_PATH=/app/files
VOLUME /app/files
EXPOSE 3000
HEALTHCHECK --interval=30s --timeout=5s --start-period=30s CMD ["drupe", "health"]
ENTRYPOINT ["drupe"]
