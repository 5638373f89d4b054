package serve

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/cmd/internal/cli"
	"github.com/byteclock/byteclock/internal/keyfile"
	"github.com/byteclock/byteclock/internal/report"
)

func KeygenCommand(a *cli.App) *cobra.Command {
	return &cobra.Command{
		Use:   "keygen FILE",
		Short: "Write a new pre-shared key",
		Long: `Write a new random key to FILE, readable only by you. An existing file is never
replaced. Copy the key to the other end by a safe way, such as scp.`,
		Example: `  byteclock keygen lab.key`,
		Args:    cli.Arguments("FILE"),
		RunE: func(_ *cobra.Command, args []string) error {
			if _, err := keyfile.Create(args[0]); err != nil {
				return err
			}
			return a.Print(keygenResult{File: args[0]})
		},
	}
}

type keygenResult struct {
	File string `json:"file"`
}

func (r keygenResult) Text(w io.Writer) {
	fmt.Fprintf(w, "Wrote a new key. Copy it to the other end, and give both: --key-file %s\n", report.ShellWord(r.File))
}
