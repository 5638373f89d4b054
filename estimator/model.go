package estimator

import (
	"bytes"
	_ "embed"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"sync"

	"github.com/byteclock/byteclock/estimator/internal/boost"
)

// A stored model is modelMagic, a version byte, two forests, and a CRC-32 of all that.
const (
	modelMagic   = "byteclock train model\n"
	modelVersion = 1
)

//go:embed learned.model
var builtin []byte

var builtinModel = sync.OnceValue(func() *Model {
	var model Model
	if err := model.UnmarshalBinary(builtin); err != nil {
		panic("estimator: built-in model: " + err.Error())
	}
	return &model
})

// Model holds the trees of the Learned estimator. It comes from Fit or
// UnmarshalBinary, and any number of estimators may share it.
type Model struct {
	// single reads one train; series corrects that from the train's neighbours.
	single, series *boost.Forest
}

// MarshalBinary returns the model in its versioned file format.
func (m *Model) MarshalBinary() ([]byte, error) {
	stored := bytes.NewBuffer(append([]byte(modelMagic), modelVersion))
	if err := errors.Join(m.single.Write(stored), m.series.Write(stored)); err != nil {
		return nil, err
	}
	return binary.LittleEndian.AppendUint32(stored.Bytes(), crc32.ChecksumIEEE(stored.Bytes())), nil
}

// UnmarshalBinary reads what MarshalBinary returned.
func (m *Model) UnmarshalBinary(stored []byte) error {
	body, found := bytes.CutPrefix(stored, []byte(modelMagic))
	if !found || len(body) <= crc32.Size {
		return errors.New("not a model made by `byteclock train`")
	}
	if body[0] != modelVersion {
		return fmt.Errorf("the model has format version %d, and this build reads %d; run `byteclock train` again", body[0], modelVersion)
	}
	end := len(stored) - crc32.Size
	if crc32.ChecksumIEEE(stored[:end]) != binary.LittleEndian.Uint32(stored[end:]) {
		return errors.New("the model is damaged or cut short: its checksum is wrong")
	}
	forests := bytes.NewReader(body[1:])
	single, err := boost.Read(forests, featureCount)
	if err != nil {
		return fmt.Errorf("the model is unusable: %w", err)
	}
	series, err := boost.Read(forests, seriesFeatureCount)
	if err != nil {
		return fmt.Errorf("the model is unusable: %w", err)
	}
	m.single, m.series = single, series
	return nil
}
