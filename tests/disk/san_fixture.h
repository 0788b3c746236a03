#pragma once

#include <functional>
#include <optional>

#include "absl/strings/str_cat.h"
#include "disk/disk.h"
#include "tests/disk/wiretap.h"
#include "tests/support/iscsi_target.h"
#include "tests/support/matchers.h"
#include "tests/support/scratch_disk.h"

namespace covey::testing {

// A target with one LUN, and the verbs of the stories about it.
class SanTest : public ::testing::Test {
 protected:
  static constexpr uint64_t kDiskBytes = 320 * kMiB;
  static constexpr uint64_t kKeyA = 0xa;
  static constexpr uint64_t kKeyB = 0xb;
  static constexpr uint64_t kKeyC = 0xc;

  static std::string Initiator(const std::string& node) {
    return "iqn.2026-01.test:" + node;
  }

  // Serves `image_`, unless the options name images.
  void Serve(IscsiTarget::Options options = {});
  // The URL by way of `tap_`.
  std::string Tapped();
  std::unique_ptr<disk::Disk> Open(const std::string& node,
                                   const std::string& url = "");
  // Opens it and registers, and reserves unless another node has.
  std::unique_ptr<disk::Disk> Join(const std::string& node, uint64_t key,
                                   const std::string& url = "");

  template <typename Awaitable>
  auto Do(Awaitable work) {
    return loop_.RunUntilDone(std::move(work));
  }
  // Runs the loop until `condition` holds. False if it does not in time.
  bool Eventually(const std::function<bool()>& condition, Duration limit = 20s);

  // These fill the first block with a letter, and return its letter.
  static Future<Status> Put(disk::Disk& disk, char letter);
  char Get(disk::Disk& disk);
  std::vector<uint64_t> Keys(disk::Disk& disk);

  EventLoop loop_;
  ScratchImage image_{kDiskBytes};
  std::optional<IscsiTarget> target_;
  std::optional<Wiretap> tap_;
};

}  // namespace covey::testing
