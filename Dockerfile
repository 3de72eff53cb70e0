# Static placer and placerctl, and nothing else to patch.
#
#   docker build --build-arg VERSION=v1.2.3 -t placer:v1.2.3 .
ARG GO_IMAGE=docker.io/library/golang:1.26

FROM --platform=$BUILDPLATFORM $GO_IMAGE AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH VERSION=devel GOFLAGS=-trimpath
RUN CGO_ENABLED=0 GOARCH=$TARGETARCH go build -buildvcs=false -o /image/usr/bin/ \
    -ldflags "-s -w -X github.com/placer/placer/internal/host.version=$VERSION" ./cmd/placer ./cmd/placerctl \
    && mkdir /empty

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /image/ /
COPY --from=build --chown=65532:65532 /empty /tmp
COPY --from=build --chown=65532:65532 /empty /var/lib/placer
USER 65532:65532
ENV PATH=/usr/bin PLACER_DATA_DIR=/var/lib/placer
EXPOSE 7400 7401 7401/udp 7402 2379 2380
ENTRYPOINT ["/usr/bin/placer"]
CMD ["serve"]
