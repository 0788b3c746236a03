// A FUSE filesystem that does no work, to show what the kernel's side costs.
//
//   empty_fuse DIR
//
// It remembers names and sizes, discards what is written, and reads as zeros.
// It lets the kernel cache everything, and runs on one thread in the foreground
// until DIR is unmounted.

#define FUSE_USE_VERSION 314

#include <fcntl.h>
#include <fuse_lowlevel.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <deque>
#include <map>
#include <string>
#include <vector>

namespace covey::bench {
namespace {

constexpr double kCacheSeconds = 3600;

struct Inode {
  mode_t mode = 0;
  off_t size = 0;
  std::map<std::string, fuse_ino_t> children;
  std::vector<std::string> names;  // In the order of a listing.
};

// Indexed by inode number.
using Inodes = std::deque<Inode>;

Inodes& InodesOf(fuse_req_t request) {
  return *static_cast<Inodes*>(fuse_req_userdata(request));
}

fuse_entry_param Entry(fuse_req_t request, fuse_ino_t number) {
  const Inode& inode = InodesOf(request)[number];
  fuse_entry_param entry = {.ino = number,
                            .attr_timeout = kCacheSeconds,
                            .entry_timeout = kCacheSeconds};
  entry.attr.st_ino = number;
  entry.attr.st_mode = inode.mode;
  entry.attr.st_nlink = 1;
  entry.attr.st_size = inode.size;
  return entry;
}

fuse_entry_param Add(fuse_req_t request, fuse_ino_t parent, const char* name,
                     mode_t mode) {
  Inodes& inodes = InodesOf(request);
  inodes[parent].children[name] = inodes.size();
  inodes[parent].names.emplace_back(name);
  inodes.push_back({.mode = mode});
  return Entry(request, inodes.size() - 1);
}

void ChooseCaching(fuse_file_info& file) {
  file.direct_io = (file.flags & O_ACCMODE) == O_WRONLY;
  file.keep_cache = true;
  file.noflush = true;
}

void Init(void*, fuse_conn_info* connection) {
  connection->want &= ~FUSE_CAP_AUTO_INVAL_DATA;
}

void Lookup(fuse_req_t request, fuse_ino_t parent, const char* name) {
  const auto& children = InodesOf(request)[parent].children;
  const auto child = children.find(name);
  // Inode 0 says that the name is absent.
  const fuse_entry_param entry =
      Entry(request, child == children.end() ? 0 : child->second);
  fuse_reply_entry(request, &entry);
}

void GetAttributes(fuse_req_t request, fuse_ino_t number, fuse_file_info*) {
  const fuse_entry_param entry = Entry(request, number);
  fuse_reply_attr(request, &entry.attr, kCacheSeconds);
}

void MakeDirectory(fuse_req_t request, fuse_ino_t parent, const char* name,
                   mode_t mode) {
  const fuse_entry_param entry = Add(request, parent, name, S_IFDIR | mode);
  fuse_reply_entry(request, &entry);
}

void Create(fuse_req_t request, fuse_ino_t parent, const char* name,
            mode_t mode, fuse_file_info* file) {
  const fuse_entry_param entry = Add(request, parent, name, mode);
  ChooseCaching(*file);
  fuse_reply_create(request, &entry, file);
}

void Open(fuse_req_t request, fuse_ino_t, fuse_file_info* file) {
  ChooseCaching(*file);
  fuse_reply_open(request, file);
}

void Read(fuse_req_t request, fuse_ino_t number, size_t bytes, off_t offset,
          fuse_file_info*) {
  static std::vector<char> zeros;
  if (zeros.size() < bytes) zeros.resize(bytes);
  const off_t left = InodesOf(request)[number].size - offset;
  fuse_reply_buf(request, zeros.data(), std::clamp<off_t>(left, 0, bytes));
}

void Write(fuse_req_t request, fuse_ino_t number, const char*, size_t bytes,
           off_t offset, fuse_file_info*) {
  off_t& size = InodesOf(request)[number].size;
  size = std::max<off_t>(size, offset + bytes);
  fuse_reply_write(request, bytes);
}

void List(fuse_req_t request, fuse_ino_t number, size_t bytes, off_t offset,
          fuse_file_info*) {
  const Inode& folder = InodesOf(request)[number];
  std::vector<char> reply(bytes);
  size_t used = 0;
  for (; offset < std::ssize(folder.names); offset++) {
    const std::string& name = folder.names[offset];
    const fuse_entry_param entry = Entry(request, folder.children.at(name));
    const size_t needed =
        fuse_add_direntry(request, reply.data() + used, bytes - used,
                          name.c_str(), &entry.attr, offset + 1);
    if (needed > bytes - used) break;
    used += needed;
  }
  fuse_reply_buf(request, reply.data(), used);
}

constexpr fuse_lowlevel_ops kOperations = {
    .init = Init,
    .lookup = Lookup,
    .getattr = GetAttributes,
    .mkdir = MakeDirectory,
    .open = Open,
    .read = Read,
    .write = Write,
    .readdir = List,
    .create = Create,
};

int Main(int argc, char** argv) {
  if (argc != 2) {
    std::fputs("usage: empty_fuse DIR\n", stderr);
    return 2;
  }
  Inodes inodes(FUSE_ROOT_ID + 1);
  inodes[FUSE_ROOT_ID].mode = S_IFDIR | 0755;
  fuse_args arguments = FUSE_ARGS_INIT(1, argv);
  fuse_session* session =
      fuse_session_new(&arguments, &kOperations, sizeof kOperations, &inodes);
  if (session == nullptr || fuse_session_mount(session, argv[1]) != 0) return 1;
  const int result = fuse_session_loop(session);
  fuse_session_unmount(session);
  fuse_session_destroy(session);
  fuse_opt_free_args(&arguments);
  return result == 0 ? 0 : 1;
}

}  // namespace
}  // namespace covey::bench

int main(int argc, char** argv) { return covey::bench::Main(argc, argv); }
