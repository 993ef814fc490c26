// This suite drives replicas of one store through random steps, and checks invariants
// after each.
package model_test

import (
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }
