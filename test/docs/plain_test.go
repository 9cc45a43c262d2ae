//go:build processes && unix && !etcd

package docs

const withEtcdctl = false
