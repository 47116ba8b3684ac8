FROM debian:12-slim AS build
COPY . /src
RUN /src/scripts/build && /src/scripts/collect-root /image

# The binary, its libraries and the CAs. Nearside writes only where its settings say, so run it with
# --read-only.
FROM scratch
COPY --from=build /image /
USER 65532:65532
EXPOSE 6380 9380
HEALTHCHECK --interval=10s --timeout=3s CMD ["/usr/bin/nearside", "--probe"]
ENTRYPOINT ["/usr/bin/nearside"]
