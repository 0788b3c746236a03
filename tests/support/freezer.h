#pragma once

#include <sys/types.h>

#include <string>

#include "tests/support/scratch_disk.h"

namespace covey::testing {

// An image on a filesystem of its own, whose writers can be made to wait. It
// thaws if this process dies. Requires: a private mount namespace.
class FreezableImage {
 public:
  explicit FreezableImage(uint64_t size_bytes);
  ~FreezableImage();

  std::string path() const { return folder_ + "/image"; }
  void Freeze() const;
  void Thaw() const;

 private:
  ScratchImage backing_;
  std::string folder_;
  UniqueFd root_;
  UniqueFd lifeline_;
  pid_t guard_ = 0;
};

}  // namespace covey::testing
