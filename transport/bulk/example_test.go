package bulk_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"
	"strings"

	"github.com/byteclock/byteclock/transport/bulk"
)

func Example() {
	folder, err := os.MkdirTemp("", "served")
	if err != nil {
		log.Print(err)
		return
	}
	defer func() { _ = os.RemoveAll(folder) }()
	root, err := os.OpenRoot(folder)
	if err != nil {
		log.Print(err)
		return
	}
	defer func() { _ = root.Close() }()

	ctx := context.Background()
	client, server := net.Pipe()
	go func() { _, _ = bulk.Serve(ctx, server, bulk.Access{Root: root, Write: true}) }()

	options := bulk.Options{Input: strings.NewReader("hello")}
	summary, err := bulk.Upload(ctx, client, []string{"-"}, "greeting.txt", options)
	fmt.Println(summary.Files, summary.Bytes, err)
	// Output: 1 5 <nil>
}
