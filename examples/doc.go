// Package examples holds programs that run against the sandbox: export, link,
// webapp and bot.
package examples
