// The commands that start nodes and settle their fate.
#include <cerrno>
#include <iostream>

#include "base/log.h"
#include "cli/report.h"
#include "node/daemon.h"
#include "node/options.h"
#include "node/orders.h"

namespace covey::cli {

int Mount(const Arguments& arguments, bool may_exist) {
  if (const auto options = node::ParseOptions(arguments.options);
      !options.ok()) {
    return Fail(options.status(), kWrongUsage);
  }
  const auto mounted =
      node::MountDisk(arguments.target, arguments.directory, arguments.options);
  if (may_exist && ErrnoOf(mounted.status()) == EEXIST) return kSuccess;
  if (!mounted.ok()) return Fail(mounted.status());
  for (const std::string& warning : mounted->warnings()) {
    std::cerr << "covey: warning: " << Printable(warning) << '\n';
  }
  return kSuccess;
}

int Serve(const Arguments& arguments) {
  if (const auto options = node::ParseOptions(arguments.options);
      !options.ok()) {
    return Fail(options.status(), kWrongUsage);
  }
  const Status status = node::Serve(arguments.target, arguments.options);
  return status.ok() ? kSuccess : Fail(status);
}

int ConfirmDown(const Arguments& arguments) {
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::ConfirmDown(remote, arguments.node);
  });
}

}  // namespace covey::cli
