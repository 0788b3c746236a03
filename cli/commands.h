// The commands, once their arguments are parsed. Each returns its exit code.
#pragma once

#include <string>

#include "base/status.h"

namespace covey::cli {

constexpr int kSuccess = 0;
constexpr int kFailure = 1;
constexpr int kWrongUsage = 2;

struct Arguments {
  std::string target;  // A disk, a mount point or a file.
  std::string directory;
  std::string node;
  std::string options;
  std::string name = "covey";
  std::string filesystem;
  std::string reserve = "5%";
  bool force = false;
  bool repair = false;
  bool json = false;
  bool watch = false;
};

// Prints one line on standard error, and returns `exit_code`.
int Fail(const Status& error, int exit_code = kFailure);

int Mkfs(const Arguments& arguments);
// With the exit codes of fsck(8).
constexpr int kFsckMended = 1;
int Fsck(const Arguments& arguments);

// A mount that is there already is no failure to mount(8), which cannot tell.
int Mount(const Arguments& arguments, bool may_exist);
int Serve(const Arguments& arguments);
int ConfirmDown(const Arguments& arguments);

int ShowStatus(const Arguments& arguments);
int ShowTokens(const Arguments& arguments);

}  // namespace covey::cli
