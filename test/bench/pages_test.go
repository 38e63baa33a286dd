package bench

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

const pagePath = "/2026/a-day-in-the-life/"

func BenchmarkPages(b *testing.B) {
	wrk := testenv.Need(b, "wrk", "apt-get install wrk")
	// nginx caps the length of a literal, so the page is a variable eight times over.
	eighth := strings.Repeat("x", 2048)
	site := startNginx(b, 1, `location / { set $q "`+eighth+`"; default_type text/html; return 200 "`+strings.Repeat("$q", 8)+`"; }`, "")

	preset := "upstream: http://" + site + "\npresets: [wordpress]\n"
	many := preset + "rules:\n"
	for i := range 1000 {
		many += fmt.Sprintf("  - {name: r%d, match: {method: [GET, POST], path: '/%[1]d/{id}/save'}, emit: {type: saved}}\n", i)
	}
	load := func(addr string) func() float64 {
		return func() float64 {
			out := harness.Output(b, exec.Command(wrk, "-t1", "-c"+strconv.Itoa(connections), "-d3s", "http://"+addr+pagePath))
			m := regexp.MustCompile(`Requests/sec:\s+([\d.]+)`).FindStringSubmatch(out)
			if m == nil || strings.Contains(out, "Non-2xx") || strings.Contains(out, "Socket errors") {
				b.Fatalf("wrk on %s:\n%s", addr, out)
			}
			rate, _ := strconv.ParseFloat(m[1], 64)
			return rate
		}
	}
	rate := interleave(*rounds,
		load(harness.Serve(b, preset).Addr), load(harness.Serve(b, many).Addr), load(startCaddy(b, site)),
		load(startNginx(b, runtime.NumCPU(),
			`location / { proxy_pass http://site; proxy_http_version 1.1; proxy_set_header Connection ""; }`,
			"upstream site { server "+site+"; keepalive 64; keepalive_requests 1000000; }")),
		load(startHAProxy(b, site)))
	report("Unmatched 16 KiB page: Caddy, nginx, HAProxy", "baselines", "%.0f/s, %.0f/s, %.0f/s", rate[2], rate[3], rate[4])
	report("Unmatched page, `wordpress` preset", "1.15× Caddy", "%.0f/s, %.2f× Caddy, %.2f× nginx, %.2f× HAProxy",
		rate[0], rate[0]/rate[2], rate[0]/rate[3], rate[0]/rate[4])
	report("The same with 1,000 more rules", "no slower", "%.0f/s, %.2f× the preset alone", rate[1], rate[1]/rate[0])
}

// startPeer runs a program on a config, in both of which $ADDR and $DIR are filled in.
func startPeer(b *testing.B, program, debianPackage, config string, args ...string) (addr string) {
	path := testenv.Need(b, program, "apt-get install "+debianPackage)
	dir, addr := b.TempDir(), testenv.FreeAddr(b)
	fill := strings.NewReplacer("$ADDR", addr, "$DIR", dir).Replace
	harness.WriteFile(b, filepath.Join(dir, "config"), fill(config))
	cmd := exec.Command(path)
	for _, arg := range args {
		cmd.Args = append(cmd.Args, fill(arg))
	}
	cmd.Env = append(cmd.Environ(), "HOME="+dir, "XDG_CONFIG_HOME="+dir, "XDG_DATA_HOME="+dir)
	harness.Start(b, cmd).WaitListening(b, "tcp", addr)
	return addr
}

func startNginx(b *testing.B, workers int, server, http string) (addr string) {
	return startPeer(b, "nginx", "nginx-light", fmt.Sprintf(`daemon off; pid $DIR/pid; worker_processes %d;
events {}
http {
  access_log off; keepalive_requests 1000000;
  client_body_temp_path $DIR; proxy_temp_path $DIR; fastcgi_temp_path $DIR; uwsgi_temp_path $DIR; scgi_temp_path $DIR;
  %s
  server { listen $ADDR; %s }
}`, workers, http, server), "-e", "stderr", "-c", "$DIR/config")
}

func startCaddy(b *testing.B, site string) (addr string) {
	return startPeer(b, "caddy", "caddy", `{
	admin off
	auto_https off
}
http://$ADDR {
	bind 127.0.0.1
	reverse_proxy `+site+`
}
`, "run", "--adapter", "caddyfile", "--config", "$DIR/config")
}

func startHAProxy(b *testing.B, site string) (addr string) {
	return startPeer(b, "haproxy", "haproxy", `global
  maxconn 1000
listen site
  mode http
  timeout connect 5s
  timeout client 1m
  timeout server 1m
  bind $ADDR
  server site `+site+"\n", "-db", "-f", "$DIR/config")
}
