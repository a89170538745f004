//go:build linux

package proof

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/gateway"
	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// balancer runs nginx in front of the nodes, with the configuration that docs/s3.md gives.
func balancer(t *testing.T, nodes []string) *launch.Server {
	nginx, err := exec.LookPath("nginx")
	if err != nil {
		nginx, err = exec.LookPath("/usr/sbin/nginx")
	}
	testkit.Needs(t, "nginx", err)
	page, err := os.ReadFile("../../../docs/s3.md")
	must(t, err)
	_, config, _ := strings.Cut(string(page), "```nginx\n")
	config, _, _ = strings.Cut(config, "```")
	dir, address := t.TempDir(), fmt.Sprint("127.0.0.1:", testkit.FreePort(t))
	swaps := []string{"listen 80;", "listen " + address + ";"}
	for i, node := range nodes {
		swaps = append(swaps, fmt.Sprintf("10.0.0.%d:3000", i+1), node)
	}
	config = strings.NewReplacer(swaps...).Replace(config)
	if strings.Count(config, "127.0.0.1:") != len(nodes)+1 || strings.Count(config, "    server ") != len(nodes) {
		t.Fatalf("the page's configuration names other addresses:\n%s", config)
	}
	config = "daemon off; master_process off; pid nginx.pid; error_log stderr emerg; events {}\nhttp { access_log off; " +
		"client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;\n" + config + "}"
	testkit.WriteFile(t, dir, "nginx.conf", []byte(config), time.Now())
	command := exec.Command(nginx, "-p", dir, "-e", "stderr", "-c", "nginx.conf")
	command.Stderr = os.Stderr
	must(t, command.Start())
	t.Cleanup(func() {
		_ = command.Process.Kill()
		_ = command.Wait()
	})
	front := &launch.Server{URL: "http://" + address, Client: &http.Client{Timeout: time.Minute}}
	testkit.Eventually(t, "nginx answers", func() bool { return front.Do("GET", "/healthz", nil).Status == 200 })
	return front
}

// user uploads, reads and deletes blobs of their own, and remembers what was acknowledged.
type user struct {
	key           testkit.Key
	random        *rand.Rand
	kept, deleted [][]byte
}

// act makes one random read, delete or upload, and reports whether a write was acknowledged.
func (u *user) act(t *testing.T, front *launch.Server) bool {
	data := testkit.Bytes(fmt.Sprint(u.key, u.random.Uint64()), 2+u.random.IntN(100_000))
	var got launch.Answer
	switch choice := u.random.IntN(10); {
	case choice < 3 && len(u.kept) > 0:
		data = u.kept[u.random.IntN(len(u.kept))]
		if got = front.Get(data); got.Status == 404 || got.Status == 200 && !bytes.Equal(got.Body, data) {
			t.Errorf("%s was acknowledged, and got %v", testkit.Hex(data), got)
		}
		return false
	case choice < 5 && len(u.kept) > 0:
		data, u.kept = u.kept[0], u.kept[1:]
		if got = front.Delete(u.key, data); got.Status == 204 {
			u.deleted = append(u.deleted, data)
		}
		return got.Status == 204
	case choice < 7:
		front.Patch(u.key, data, 0, len(data)/2)
		got = front.Patch(u.key, data, len(data)/2, len(data))
	default:
		got = front.Put(u.key, data)
	}
	if got.Status != 200 && got.Status != 201 {
		return false
	}
	u.kept = append(u.kept, data)
	return true
}

func TestThreeNodesBehindNginxLoseNothingWhenANodeAndTheBucketDie(t *testing.T) {
	bucket := gateway.Start(t)
	var addresses []string
	var nodes [3]*launch.Server
	startOnAnEmptyDisk := func(i int) {
		// A disk that holds a few blobs, so that most reads reach the bucket.
		nodes[i] = launch.Start(t, t.TempDir(), append(bucket.Settings(), "BIND_ADDR="+addresses[i], "MAX_TOTAL_SIZE=1")...)
	}
	for i := range nodes {
		addresses = append(addresses, fmt.Sprint("127.0.0.1:", testkit.FreePort(t)))
		startOnAnEmptyDisk(i)
	}
	front := balancer(t, addresses)
	for i := range 12 { // by the page's rule, all chunks of a blob meet on one node
		data := testkit.Bytes(fmt.Sprint("chunked", i), 3000)
		front.Patch(alice, data, 0, 1000).Is(t, 204)
		front.Patch(alice, data, 1000, 2000).Is(t, 204)
		if held := front.Ranges(alice, data); held != "0-1999" {
			t.Fatalf("%q is held", held)
		}
		front.Patch(alice, data, 2000, 3000).Is(t, 200)
	}

	var acknowledged, refused atomic.Int64
	var load sync.WaitGroup
	var over atomic.Bool
	users := make([]*user, 6)
	for i := range users {
		users[i] = &user{key: testkit.Key(fmt.Sprint("user", i)), random: rand.New(rand.NewPCG(8, uint64(i)))}
		load.Go(func() {
			for !over.Load() {
				if users[i].act(t, front) {
					acknowledged.Add(1)
				} else {
					refused.Add(1)
					time.Sleep(5 * time.Millisecond)
				}
			}
		})
	}
	stop := sync.OnceFunc(func() { over.Store(true); load.Wait() })
	defer stop()
	await := func(count *atomic.Int64) {
		t.Helper()
		goal := count.Load() + 60
		testkit.Eventually(t, "the load goes on", func() bool { return count.Load() >= goal })
	}
	await(&acknowledged)
	nodes[0].Kill()
	await(&acknowledged)
	startOnAnEmptyDisk(0)
	await(&acknowledged)
	for _, outage := range [][2]func(){
		{bucket.Kill, bucket.Restart},
		{bucket.Pause, bucket.Resume},
	} {
		outage[0]()
		for _, node := range nodes {
			node.Get([]byte("never uploaded")).Is(t, 503)
			node.Put(bob, []byte("not now")).Is(t, 503)
		}
		await(&refused)
		outage[1]()
		for _, node := range nodes {
			testkit.Eventually(t, "the node recovers", func() bool { return node.Get([]byte("never uploaded")).Status == 404 })
		}
		await(&acknowledged)
	}
	stop()

	nodes[0].Kill()
	startOnAnEmptyDisk(0)
	for _, u := range users {
		listed := nodes[0].Listed(t, u.key)
		for _, data := range u.kept {
			if _, ok := listed[testkit.Hex(data)]; !ok || !serves(t, nodes[0], data) || !serves(t, front, data) {
				t.Fatalf("%s was acknowledged, and is lost", testkit.Hex(data))
			}
		}
		for _, node := range nodes {
			testkit.Eventually(t, "lists have all uploads, and no deleted blob is served", func() bool {
				known := node.Listed(t, u.key)
				return !slices.ContainsFunc(u.kept, func(data []byte) bool { return known[testkit.Hex(data)] == 0 }) &&
					!slices.ContainsFunc(u.deleted, func(data []byte) bool { return serves(t, node, data) })
			})
		}
	}
	t.Logf("%d writes were acknowledged", acknowledged.Load())
}
