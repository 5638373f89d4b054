package conf_test

import (
	"fmt"
	"log"

	"github.com/byteclock/byteclock/conf"
)

func ExampleLoad() {
	file, err := conf.Load("client.toml")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(file.Flags()["port"])
	// Output: 7447
}
