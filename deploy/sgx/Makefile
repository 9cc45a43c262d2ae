# Builds the enclave in build/ and prints its measurement. See docs/usig.md.
#
# The measurement follows from the source, the Go release, the manifest and the
# Gramine package. It does not depend on the signing key.

GO_RELEASE := go1.26.8
SIGNING_KEY ?= $(HOME)/.config/gramine/enclave-key.pem

# Nothing of the builder's paths, settings or checkout may reach the program.
GO := GOTOOLCHAIN=$(GO_RELEASE) GOWORK=off GOFLAGS=-mod=readonly GOEXPERIMENT= GOFIPS140=off \
	CGO_ENABLED=0 GOOS=linux GOARCH=amd64 GOAMD64=v1 go

.PHONY: measurement enclave program clean

measurement: enclave
	gramine-sgx-sigstruct-view build/duobft-usig.sig > build/sigstruct.txt
	@grep mr_enclave build/sigstruct.txt

enclave: program
	cd build && gramine-manifest ../duobft-usig.manifest.template duobft-usig.manifest
	cd build && gramine-sgx-sign --key "$(abspath $(SIGNING_KEY))" \
		--manifest duobft-usig.manifest --output duobft-usig.manifest.sgx

program:
	$(GO) build -trimpath -buildvcs=false -ldflags='-s -w -buildid=' -o build/duobft-usig ../../cmd/duobft-usig
	@sha256sum build/duobft-usig

clean:
	rm -rf build
