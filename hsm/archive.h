#pragma once

#include <filesystem>
#include <set>
#include <string>
#include <vector>

#include "base/status.h"
#include "proto/archive.pb.h"

namespace covey::hsm {

// Fails with EIO unless it is a cookie of this HSM's.
StatusOr<proto::CopyRef> ParseCookie(const std::string& cookie);

// One filesystem's part of the directory where copies are kept. Every call
// blocks, and errors name the path.
class Archive {
 public:
  // 32 hexadecimal digits that nobody can guess.
  static std::string RandomName();

  Archive(std::filesystem::path directory, std::string folder)
      : directory_(std::move(directory)), folder_(std::move(folder)) {}

  // Makes the folder, for a filesystem of that name, and undoes that.
  Status Create(const std::string& filesystem) const;
  void Uncreate() const;
  // Fails unless the folder, or for a clone its original's, is there. So the
  // bare mount point of a tier is never taken for the tier.
  Status CheckPresent() const;
  Status CheckWritable() const;

  proto::CopyRef CopyNamed(const std::string& name) const;
  bool Owns(const proto::CopyRef& copy) const {
    return copy.folder() == folder_;
  }
  std::filesystem::path PathOf(const proto::CopyRef& copy) const;
  // Makes the directories that a new copy needs, durably.
  Status PrepareFor(const proto::CopyRef& copy) const;

  // Both are of its own folder alone.
  StatusOr<std::vector<std::string>> List() const;
  Status Remove(const proto::CopyRef& copy) const;

  // A clone claims the copies that it has inherited and still needs, by name.
  struct Claims {
    std::set<std::string> own;
    std::set<std::string> others;
  };
  StatusOr<Claims> ReadClaims() const;
  // In place of what it has claimed before.
  Status Claim(const std::set<std::string>& names) const;

  // Fails, and names a copy, unless `other` has, at full size, all that the
  // folders of this filesystem, its original and their clones have here.
  Status CheckAllAreIn(const std::filesystem::path& other) const;

  const std::filesystem::path& directory() const { return directory_; }

 private:
  std::filesystem::path marker() const;
  std::filesystem::path claims() const;
  bool IsOwnClaim(const std::filesystem::path& claim) const;

  std::filesystem::path directory_;
  std::string folder_;
};

// An error of the tier's, about `what`. NFS and FUSE give errnos that mean
// something else from the event service, and those become EIO.
Status TierError(const std::string& what, const Status& status);

// Makes its entries durable, if the tier can be asked to.
Status SyncDirectory(const std::filesystem::path& directory);

}  // namespace covey::hsm
