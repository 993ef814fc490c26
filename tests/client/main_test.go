// This suite tests what holds for every call of a client: retries, logs and secrets.
package client_test

import (
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }
