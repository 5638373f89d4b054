package tcpsim

import (
	"reflect"
	"testing"
)

func TestTrainingRepeats(t *testing.T) {
	model, scores, err := TrainSABES(t.Context(), 3, 3)
	again, _, _ := TrainSABES(t.Context(), 3, 3)
	if err != nil || !reflect.DeepEqual(model, again) {
		t.Fatalf("two runs differ, or %v", err)
	}
	if kde := scores[2]; kde.Estimates == 0 {
		t.Errorf("on fresh flows: %+v", kde)
	}
}
