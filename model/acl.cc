#include "model/acl.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#include <algorithm>
#include <bit>
#include <cerrno>
#include <cstring>

#include "base/has.h"

namespace covey::model {
namespace {

static_assert(std::endian::native == std::endian::little);
constexpr uint32_t kVersion = POSIX_ACL_XATTR_VERSION;

}  // namespace

StatusOr<Acl> Acl::Parse(std::string_view bytes) {
  static_assert(sizeof(Entry) == sizeof(posix_acl_xattr_entry));
  const auto malformed = [] { return PosixError(EINVAL, "malformed ACL"); };
  if (bytes.size() <= sizeof kVersion ||
      std::memcmp(bytes.data(), &kVersion, sizeof kVersion) != 0) {
    return malformed();
  }
  bytes.remove_prefix(sizeof kVersion);
  if (bytes.size() % sizeof(Entry) != 0) return malformed();
  Acl acl;
  acl.entries_.resize(bytes.size() / sizeof(Entry));
  std::memcpy(acl.entries_.data(), bytes.data(), bytes.size());
  if (!acl.Has(ACL_USER_OBJ) || !acl.Has(ACL_GROUP_OBJ) ||
      !acl.Has(ACL_OTHER)) {
    return malformed();
  }
  return acl;
}

std::string Acl::Serialize() const {
  const size_t entry_bytes = entries_.size() * sizeof(Entry);
  std::string bytes(sizeof kVersion + entry_bytes, '\0');
  std::memcpy(bytes.data(), &kVersion, sizeof kVersion);
  std::memcpy(&bytes[sizeof kVersion], entries_.data(), entry_bytes);
  return bytes;
}

uint32_t Acl::mode() const {
  uint32_t bits = 0;
  for (const Entry& entry : entries_) {
    if (const int shift = ShiftOf(entry); shift >= 0) {
      bits |= (entry.permissions & 7U) << shift;
    }
  }
  return bits;
}

void Acl::SetMode(uint32_t mode) {
  for (Entry& entry : entries_) {
    if (const int shift = ShiftOf(entry); shift >= 0) {
      entry.permissions = (mode >> shift) & 7;
    }
  }
}

bool Acl::Has(uint16_t tag) const {
  return covey::Has(entries_, tag, &Entry::tag);
}

int Acl::ShiftOf(const Entry& entry) const {
  switch (entry.tag) {
    case ACL_USER_OBJ:
      return 6;
    case ACL_MASK:
      return 3;
    case ACL_GROUP_OBJ:
      return Has(ACL_MASK) ? -1 : 3;
    case ACL_OTHER:
      return 0;
    default:
      return -1;
  }
}

}  // namespace covey::model
