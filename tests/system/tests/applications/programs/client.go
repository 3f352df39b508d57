// A client that makes its own system calls and its own DNS queries.
//
//	client get URL                  copies the body to stdout
//	client echo NETWORK HOST:PORT   sends stdin as one datagram, and copies the answer to stdout
package main

import (
	"io"
	"log"
	"net"
	"net/http"
	"os"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	if os.Args[1] == "get" {
		must(io.Copy(os.Stdout, must(http.Get(os.Args[2])).Body))
		return
	}
	socket := must(net.Dial(os.Args[2], os.Args[3]))
	must(socket.Write(must(io.ReadAll(os.Stdin))))
	answer := make([]byte, 1<<16)
	must(os.Stdout.Write(answer[:must(socket.Read(answer))]))
}
