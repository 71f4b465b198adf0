# `make image` builds this. Its context is the folder in which deploy/build-rootfs has put the archive.
FROM scratch
# The binary has file capabilities. Every builder keeps them when it unpacks an archive, whereas COPY may lose them.
ADD rootfs.tar /
USER 65532:65532
# These are variables, so that arguments given to the container do not replace them.
ENV XDP_CACHE_STANDBY=true XDP_CACHE_TAKE_OVER=true PATH=/usr/bin
EXPOSE 9151
ENTRYPOINT ["/usr/bin/xdp-cache"]
LABEL org.opencontainers.image.title="xdp-cache" \
      org.opencontainers.image.description="A kernel-bypass cache in front of memcached"
