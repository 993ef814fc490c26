// Package node is the real [mpc.Party]. It runs Dynamic's MPC library, which is a
// package for Node, in a child process. It works only with Dynamic itself: with the
// sandbox, use the Party of the package stepuptest.
//
// # Setting up
//
// The library is under Dynamic's terms of service, so it is not part of this module
// and you install it yourself. It has builds for Linux and macOS only.
//
//  1. Install Node 20 or later, with "apt-get install nodejs npm" or "brew install node".
//  2. Install the library, which takes about 95 MB, with the command below.
//  3. Call [Start] once for the whole program, with that folder as [Config.Dir].
//
// For the folder /opt/bot/mpc, the command is:
//
//	npm install --prefix /opt/bot/mpc @dynamic-labs-wallet/node@0.0.198
//
// If Node or the library is missing, the error of Start matches [ErrNotInstalled] and
// names the command that installs it.
//
// # What has been tested
//
// Only version 0.0.198 of the library has been loaded, on Linux. That is a major
// version behind Dynamic's current one, 1.x. It is not known whether Dynamic still
// serves 0.0.198, or whether 1.x has the functions that this package calls. Start
// accepts any version, and [Party.Version] reports which one it found.
//
// No real ceremony has been run, because that needs Dynamic's relay. The tests check
// what the library is given, and what is made of its results. The key from a Solana
// export is assumed to be in hex, and any other form is an error.
//
// # What the child is given
//
// The child gets the fields of each [mpc.Job] and the relay's address, over a pipe. A
// share and a message may each have 1 MiB. The child gets no session, token or API
// key, and none of your program's environment variables. It runs as your user and is
// not confined, so you trust the library and its dependencies as you do your own code.
//
// The library may quote a share in what it prints and in its errors. So what it prints
// is discarded, and of an error you get only the phrases that are known to be safe.
package node
