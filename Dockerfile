# deploy/docker/build compiles the programs and then builds this, so no image is ever pulled.
FROM scratch
COPY deploy/docker/stage/bin /usr/bin
# A new volume that is mounted here takes this owner.
COPY --chown=65532:65532 deploy/docker/stage/data /data
USER 65532:65532
ENTRYPOINT ["duobft"]
