#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <string>

namespace covey::testing {

// One filesystem in memory, as plain as can be, and sharing no code with
// Covey. Changes return 0 or an errno. Copies are cheap.
class PlainFilesystem {
 public:
  using Id = uint64_t;

  struct Inode {
    bool is_directory = false;
    uint32_t permissions = 0;
    uint32_t links = 0;
    Id parent = 0;
    std::map<std::string, Id> names;
    std::string data;
    std::string xattr;
  };

  PlainFilesystem();

  // Those that have lost their names stay.
  const Inode& at(Id id) const { return *inodes_.at(id); }
  const std::map<Id, std::shared_ptr<const Inode>>& inodes() const {
    return inodes_;
  }
  Inode& Change(Id id);

  // 0 if it is absent.
  Id Find(Id directory, const std::string& name) const;
  int Create(Id directory, const std::string& name, Id id, bool is_directory);
  int Link(Id directory, const std::string& name, Id id);
  int Remove(Id directory, const std::string& name, bool is_directory);
  int Rename(Id from, const std::string& from_name, Id to,
             const std::string& to_name, bool exchange);
  void Write(Id id, uint64_t offset, const std::string& data);

 private:
  int CheckFree(Id directory, const std::string& name) const;
  int CheckRemovable(Id id, bool as_directory) const;
  bool IsWithin(Id inner, Id outer) const;
  void Bind(Id directory, const std::string& name, Id id);
  void Unbind(Id directory, const std::string& name);

  std::map<Id, std::shared_ptr<const Inode>> inodes_;
};

}  // namespace covey::testing
