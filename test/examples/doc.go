// Package examples checks the receivers, configs and deployments in examples/,
// and the packages that .ci/package builds, against the real binary.
package examples
