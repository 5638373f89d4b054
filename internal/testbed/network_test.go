package testbed

import (
	"net"
	"testing"
	"time"

	"github.com/byteclock/byteclock/internal/units"
)

func TestPathCarriesBothWays(t *testing.T) {
	path := NewPath(t, 2, 1500)
	path.Forward[1].Shape(100*units.Mbps, 500*units.KB)
	path.Back[0].NoOffloads()
	var listener net.Listener
	path.Server.Do(func() (err error) {
		listener, err = net.Listen("tcp", path.ServerAddr+":80")
		return err
	})
	defer listener.Close()
	path.Client.Do(func() error {
		conn, err := net.DialTimeout("tcp", path.ServerAddr+":80", 10*time.Second)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	path.Routers[0].Run("tc", "qdisc", "show", "dev", "link1").Expect(0, "rate 100Mbit")
}
