package examples

import (
	"encoding/json"
	"errors"
	"io"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

// These tests have no container engine or cluster. They check that the files
// agree with each other and with the real binary.

func documents(t *testing.T, path string) (all []gjson.Result) {
	for decoder := yaml.NewDecoder(strings.NewReader(read(t, path))); ; {
		var document any
		err := decoder.Decode(&document)
		if errors.Is(err, io.EOF) {
			return all
		}
		text, jsonErr := json.Marshal(document)
		if err := errors.Join(err, jsonErr); err != nil {
			t.Fatal(err)
		}
		all = append(all, gjson.ParseBytes(text))
	}
}

// instruction returns the arguments of the Dockerfile's first instruction of a kind.
func instruction(t *testing.T, kind string) string {
	found := regexp.MustCompile(`(?m)^` + kind + ` (.*)`).FindStringSubmatch(read(t, example(t, "deploy/Dockerfile")))
	if found == nil {
		t.Fatalf("the Dockerfile has no %s", kind)
	}
	return found[1]
}

func checkConfig(t *testing.T, config string, env ...string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "config.yaml")
	harness.WriteFile(t, path, config)
	cmd := harness.Command(t, "check", "--config", path)
	cmd.Env = append(cmd.Env, env...)
	harness.Output(t, cmd)
}

func TestDockerfile(t *testing.T) {
	image, _, _ := strings.Cut(instruction(t, "FROM"), " ")
	if !strings.Contains(read(t, filepath.Join(harness.Root(t), "go.mod")), "\ngo "+strings.TrimPrefix(image, "golang:")) {
		t.Errorf("%s is not the version of Go in go.mod", image)
	}

	// The image's environment and command, with this test's ports and directory.
	s, cms := harness.New(t), startAPI(t)
	env := replaced(t, instruction(t, "ENV"), ":8080", s.Addr, ":8090", s.AdminAddr, instruction(t, "VOLUME"), s.DataDir)
	cmd := harness.Command(t, gjson.Get(instruction(t, "CMD"), "0").Str)
	cmd.Dir, cmd.Env = s.Dir, append(strings.Fields(env), "SIDEHOOK_UPSTREAM="+cms)
	harness.Start(t, cmd).WaitLog(t, "sidehook is ready")
	harness.Send(t, "GET", s.URL, "").Expect(t, 200)
	harness.Send(t, "GET", s.AdminURL+"/healthz", "").Expect(t, 200)
	read(t, filepath.Join(s.DataDir, "admin-token"))
}

func TestCompose(t *testing.T) {
	dir := example(t, "deploy/compose")
	services := documents(t, filepath.Join(dir, "compose.yaml"))[0].Get("services")
	sidehook := services.Get("sidehook")
	read(t, filepath.Join(dir, sidehook.Get("build.context").Str, sidehook.Get("build.dockerfile").Str))
	expectJSON(t, sidehook, "volumes", `["./sidehook:/etc/sidehook:ro","outbox:`+instruction(t, "VOLUME")+`"]`)
	expectJSON(t, services, "wordpress.ports", "")

	config := read(t, filepath.Join(dir, "sidehook/config.yaml"))
	checkConfig(t, config)
	checkConfig(t, replaced(t, config, "# lookup:", "lookup:"), "WP_APP_PASSWORD=x")
}

func TestKubernetes(t *testing.T) {
	all := documents(t, example(t, "deploy/kubernetes.yaml"))
	configMap, pod, service := all[0], all[1].Get("spec.template"), all[2].Get("spec")
	checkConfig(t, configMap.Get(`data.config\.yaml`).Str, "WP_APP_PASSWORD=x", "DEPLOY_SECRET="+deliver.GenerateSecret())

	sidecar := pod.Get(`spec.containers.#(name=="sidehook")`)
	expectJSON(t, service, "selector", pod.Get("metadata.labels").Raw)
	expectJSON(t, sidecar, `ports.#(name=="`+service.Get("ports.0.targetPort").Str+`").containerPort`, "8080")
	expectJSON(t, sidecar, "ports.#.containerPort", "["+strings.ReplaceAll(instruction(t, "EXPOSE"), " ", ",")+"]")
	expectJSON(t, sidecar, "volumeMounts.#.mountPath", `["/etc/sidehook","`+instruction(t, "VOLUME")+`"]`)
	expectJSON(t, pod, "spec.securityContext.fsGroup", strings.Split(instruction(t, "USER"), ":")[1])

	s := harness.Serve(t, "upstream: http://"+testenv.FreeAddr(t))
	for _, probe := range []string{"readinessProbe", "livenessProbe"} {
		harness.Send(t, "GET", s.AdminURL+sidecar.Get(probe+".httpGet.path").Str, "").Expect(t, 200)
	}
}
