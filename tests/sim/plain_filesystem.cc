#include "tests/sim/plain_filesystem.h"

#include <cerrno>

namespace covey::testing {

PlainFilesystem::PlainFilesystem() {
  inodes_[1] = std::make_shared<Inode>(Inode{
      .is_directory = true, .permissions = 0755, .links = 2, .parent = 1});
}

PlainFilesystem::Inode& PlainFilesystem::Change(Id id) {
  const auto copy = std::make_shared<Inode>(at(id));
  inodes_[id] = copy;
  return *copy;
}

PlainFilesystem::Id PlainFilesystem::Find(Id directory,
                                          const std::string& name) const {
  const auto it = at(directory).names.find(name);
  return it == at(directory).names.end() ? 0 : it->second;
}

int PlainFilesystem::Create(Id directory, const std::string& name, Id id,
                            bool is_directory) {
  if (const int error = CheckFree(directory, name)) return error;
  if (inodes_.contains(id)) return EBADF;  // Numbers are never used again.
  inodes_[id] = std::make_shared<Inode>(
      Inode{.is_directory = is_directory, .permissions = 0644});
  Bind(directory, name, id);
  return 0;
}

int PlainFilesystem::Link(Id directory, const std::string& name, Id id) {
  if (const int error = CheckFree(directory, name)) return error;
  if (at(id).links == 0) return ENOENT;
  Bind(directory, name, id);
  return 0;
}

int PlainFilesystem::Remove(Id directory, const std::string& name,
                            bool is_directory) {
  const Id id = Find(directory, name);
  if (id == 0) return ENOENT;
  if (const int error = CheckRemovable(id, is_directory)) return error;
  Unbind(directory, name);
  return 0;
}

int PlainFilesystem::Rename(Id from, const std::string& from_name, Id to,
                            const std::string& to_name, bool exchange) {
  const Id moved = Find(from, from_name);
  const Id other = Find(to, to_name);
  if (moved == 0) return ENOENT;
  if (IsWithin(to, moved) || (exchange && IsWithin(from, other))) return EINVAL;
  if (at(to).links == 0 || (exchange && other == 0)) return ENOENT;
  if (moved == other) return 0;
  if (other != 0 && !exchange) {
    if (const int error = CheckRemovable(other, at(moved).is_directory)) {
      return error;
    }
  }
  Unbind(from, from_name);
  if (other != 0) Unbind(to, to_name);
  Bind(to, to_name, moved);
  if (exchange) Bind(from, from_name, other);
  return 0;
}

void PlainFilesystem::Write(Id id, uint64_t offset, const std::string& data) {
  std::string& bytes = Change(id).data;
  bytes.resize(std::max(bytes.size(), offset + data.size()));
  bytes.replace(offset, data.size(), data);
}

int PlainFilesystem::CheckFree(Id directory, const std::string& name) const {
  if (at(directory).links == 0) return ENOENT;
  return Find(directory, name) == 0 ? 0 : EEXIST;
}

int PlainFilesystem::CheckRemovable(Id id, bool as_directory) const {
  if (at(id).is_directory != as_directory)
    return as_directory ? ENOTDIR : EISDIR;
  return at(id).names.empty() ? 0 : ENOTEMPTY;
}

bool PlainFilesystem::IsWithin(Id inner, Id outer) const {
  for (; inner != outer; inner = at(inner).parent) {
    if (inner == 1 || at(inner).links == 0) return false;
  }
  return true;
}

void PlainFilesystem::Bind(Id directory, const std::string& name, Id id) {
  Inode& inode = Change(id);
  Inode& parent = Change(directory);
  parent.names[name] = id;
  inode.parent = directory;
  inode.links++;
  if (!inode.is_directory) return;
  parent.links++;
  inode.links = 2;
  for (const auto& [child_name, child] : inode.names) {
    inode.links += at(child).is_directory ? 1 : 0;
  }
}

void PlainFilesystem::Unbind(Id directory, const std::string& name) {
  Inode& inode = Change(Find(directory, name));
  Inode& parent = Change(directory);
  parent.names.erase(name);
  inode.links = inode.is_directory ? 0 : inode.links - 1;
  if (inode.is_directory) parent.links--;
}

}  // namespace covey::testing
