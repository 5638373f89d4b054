package main

import (
	"bytes"
	"compress/gzip"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/byteclock/byteclock/cmd/internal/traincsv"
	"github.com/byteclock/byteclock/conf"
	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/estimator/sabes"
	"github.com/byteclock/byteclock/internal/testbed"
	"github.com/byteclock/byteclock/internal/units"
)

// released holds what users may have stored with the first release.
const released = "testdata/v1/"

func readReleased(t *testing.T, name string) []byte {
	data, err := os.ReadFile(released + name)
	check(t, err)
	return data
}

func TestReleasedKeyOpens(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key") // git does not keep the mode
	check(t, os.WriteFile(path, readReleased(t, "sample.key"), 0o600))
	if key, err := engine.LoadKey(path); hex.EncodeToString(key.Secret[:]) != "9804ae06b71dc394d66465039897e3b071c9c3b9916c0e206fe4f9a34baf7fba" {
		t.Errorf("%x, %v", key.Secret, err)
	}
}

func TestReleasedConfigurationOpens(t *testing.T) {
	for _, name := range []string{"client.toml", "edge.toml"} {
		_, err := conf.Load(released + name)
		check(t, err)
	}
	file, err := conf.Load(released + "serve.toml")
	check(t, err)
	serve := conf.Section[conf.Serve](file)
	want := conf.ServeKey{Name: "backup", KeyFile: released + "backup.key", Root: "/srv/byteclock", Read: true, Write: true}
	if fmt.Sprint(serve.Keys) != fmt.Sprint([]conf.ServeKey{want}) || serve.IdleTimeout != 10*time.Minute || serve.PartialMaxAge != 0 || file.Flags()["port"] != "7447" {
		t.Errorf("%+v", serve)
	}
	testbed.Run(t, testbed.Binary(t), "sim", released+"hops.toml", "-t", "3s").Expect(0)
	testbed.NewNamespace(t).Run(testbed.Binary(t), "gen", "--flows", released+"mixed.toml", "--to", "127.0.0.1", "-t", "10ms").Expect(0)
}

func TestReleasedTrainsAndModelGiveTheReleasesEstimates(t *testing.T) {
	unzipped, err := gzip.NewReader(bytes.NewReader(readReleased(t, "learned.model.gz")))
	check(t, err)
	stored, err := io.ReadAll(unzipped)
	var model estimator.Model
	check(t, err, model.UnmarshalBinary(stored))

	var trains [][]estimator.Probe
	var probes int
	var sent, arrived units.Time
	var size units.Bytes
	for train, err := range traincsv.Read(bytes.NewReader(readReleased(t, "trains.csv"))) {
		check(t, err)
		trains = append(trains, train.Probes)
		for _, p := range train.Probes {
			probes, sent, arrived, size = probes+1, sent+p.Sent%1000003, arrived+p.Arrived%1000003, size+p.Size
		}
	}
	if got := fmt.Sprintf("%d probes, sums %d %d %d", probes, sent, arrived, size); got != "334 probes, sums 139507561 166416401 513692" {
		t.Fatal(got)
	}
	estimates := estimator.NewLearned(&model).EstimateSeries(trains)
	for i, want := range []float64{0, 38732416, 40060880, 16133737, 35641579, 27934398} {
		if got := float64(estimates[i].Rate); math.Abs(got-want) > want/1000 {
			t.Errorf("train %d: %.0f b/s, where the release gave %.0f", i, got, want)
		}
	}
}

func TestReleasedSABESModelOpensWhole(t *testing.T) {
	stored := readReleased(t, "sabes.json")
	var model sabes.Model
	var before, after struct{ Classifier, Regressor []float64 }
	check(t, json.Unmarshal(stored, &model), json.Unmarshal(stored, &before))
	again, err := json.Marshal(&model)
	check(t, err, json.Unmarshal(again, &after))
	if len(before.Regressor) == 0 || fmt.Sprint(before) != fmt.Sprint(after) {
		t.Error("the weights changed")
	}
}
