package engine_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/transport"
)

// A server that echoes, and a client of it. Between hosts, both would get the
// key from engine.LoadKey.
func Example() {
	var key transport.Key
	rand.Read(key.Secret[:])

	listener, err := engine.Listen("127.0.0.1:0", key)
	if err != nil {
		log.Fatal(err)
	}
	defer listener.Close()
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		if _, err := io.Copy(conn, conn); err != nil {
			log.Print(err)
		}
	}()

	conn, err := engine.Dial(context.Background(), listener.Addr().String(), key)
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	fmt.Fprint(conn, "hello")
	if err := conn.CloseWrite(); err != nil {
		log.Fatal(err)
	}
	echo, err := io.ReadAll(conn)
	fmt.Println(string(echo), err)
	// Output: hello <nil>
}
