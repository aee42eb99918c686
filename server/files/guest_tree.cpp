#include "server/files/guest_tree.h"

#include <dirent.h>
#include <fcntl.h>
#include <clocale>
#include <cwctype>
#include <ranges>
#include <set>
#include "io/base/c_handle.h"
#include "io/base/parsing.h"

namespace diskport {
namespace {

namespace fs = std::filesystem;

// Linux gives up after as many.
constexpr unsigned kMaxLinksInPath = 40;

[[noreturn]] void fail_to_reach(const std::string& path, int code) {
  if (code == ENOENT || code == ENAMETOOLONG)
    fail_as<NoSuchFile>("{}: the guest has no such file", path);
  fail_system(code, "{}: cannot read it", path);
}

GuestFile take_hold_of(int directory, const std::string& name, std::string path,
                       const MountOutcome* volume) {
  UniqueFd handle(openat(directory, name.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
  GuestFile file{.path = std::move(path), .volume = volume, .handle = nullptr};
  if (!handle || fstat(handle.get(), &file.status) != 0) fail_to_reach(file.path, errno);
  file.handle = std::make_shared<const UniqueFd>(std::move(handle));
  return file;
}

// Windows compares names in upper case, one character at a time.
std::wstring in_upper_case(const std::string& name) {
  static const locale_t unicode = newlocale(LC_CTYPE_MASK, "C.UTF-8", nullptr);
  if (unicode == nullptr)
    fail(ENOENT, "the locale C.UTF-8 is missing; install the package libc-bin");
  const locale_t before = uselocale(unicode);
  std::wstring wide(name.size(), 0);
  const size_t length = mbstowcs(wide.data(), name.c_str(), wide.size());
  uselocale(before);
  if (length > wide.size()) return {name.begin(), name.end()};
  wide.resize(length);
  for (wchar_t& character : wide) character = static_cast<wchar_t>(towupper_l(character, unicode));
  return wide;
}

// The last component goes on top of the stack.
void push_components(std::string_view path, std::vector<std::string>& stack) {
  if (path.ends_with('/')) stack.emplace_back(".");
  const std::vector<std::string_view> names = split(path, "/");
  stack.insert(stack.end(), names.rbegin(), names.rend());
}

}  // namespace

bool GuestFile::is_on_windows_volume() const {
  const std::string& type = volume->content.type;
  return type == "ntfs" || type == "vfat" || type == "exfat";
}

GuestTree::GuestTree(const MountOutcome& volume, const fs::path& mount_point)
    : root_(take_hold_of(AT_FDCWD, mount_point, "/", &volume)) {}

GuestTree GuestTree::below(const std::string& path) const { return GuestTree(find(path)); }

// A guest makes the last directory of a mount point if it is missing.
std::string GuestTree::place_for(const std::string& path) const {
  try {
    return find(path).path;
  } catch (const Error&) {
    const fs::path normal = (fs::path(path) / "").lexically_normal().parent_path();
    return find(normal.parent_path()).path / normal.filename();
  }
}

void GuestTree::repeat_mounts(const std::string& from, const std::string& to) {
  const std::string source = fs::path(find(from).path) / "";
  const fs::path place = place_for(to);
  for (const auto& [path, mounted] : std::map(mounts_)) {
    if (path.starts_with(source)) mounts_[place / path.substr(source.size())] = mounted;
    if (mounts_.size() > kMaxMounts) fail(E2BIG, "there are more than {} mounts", kMaxMounts);
  }
}

GuestFile GuestTree::find(const std::string& path, LastLink last_link) const {
  std::vector<GuestFile> trail{root_};
  std::vector<std::string> rest;
  push_components(path, rest);
  for (unsigned links = 0; !rest.empty();) {
    const std::string name = std::move(rest.back());
    rest.pop_back();
    if (!trail.back().is_directory())
      fail_as<NoSuchFile>("{}: it is not a directory", trail.back().path);
    if (name == ".." && trail.size() > 1) trail.pop_back();
    if (name == ".." || name == ".") continue;
    GuestFile next = entry_in_any_case(trail.back(), name);
    if (!next.is_link() || (rest.empty() && last_link == LastLink::kKeep)) {
      trail.push_back(std::move(next));
      continue;
    }
    if (++links > kMaxLinksInPath) fail(ELOOP, "{}: its symbolic links go round in a circle", path);
    const std::string target = target_of(next);
    if (target.starts_with('/')) trail.resize(1);
    push_components(target, rest);
  }
  return trail.back();
}

GuestFile GuestTree::entry_in_any_case(const GuestFile& directory, const std::string& name) const {
  try {
    return entry_of(directory, name);
  } catch (const NoSuchFile&) {
    if (!directory.is_on_windows_volume()) throw;
    std::vector<std::string> names = names_in(directory);
    const std::wstring wanted = in_upper_case(name);
    std::erase_if(names, [&](const std::string& each) { return in_upper_case(each) != wanted; });
    if (names.empty()) throw;
    if (names.size() > 1)
      fail(EINVAL, "{}: it has both {} and {}; give one exactly", directory.path, names[0],
           names[1]);
    return entry_of(directory, names.front());
  }
}

GuestFile GuestTree::entry_of(const GuestFile& directory, const std::string& name) const {
  if (name.empty() || name == "." || name == ".." ||
      name.find_first_of(std::string_view("/\0", 2)) != std::string::npos)
    fail_as<Damage>("{}: it has an entry with the impossible name \"{}\"", directory.path, name);
  std::string path = fs::path(directory.path) / name;
  const auto mounted = mounts_.find(path);
  if (mounted == mounts_.end())
    return take_hold_of(directory.handle->get(), name, std::move(path), directory.volume);
  if (const auto* reason = std::get_if<Message>(&mounted->second)) throw Error(ENODEV, *reason);
  GuestFile file = std::get<GuestFile>(mounted->second);
  file.path = std::move(path);
  return file;
}

std::vector<std::string> GuestTree::names_in(const GuestFile& directory) const {
  const CHandle<DIR, closedir> stream(opendir(path_of_descriptor(directory.handle->get()).c_str()));
  if (!stream) fail_system(errno, "{}: cannot list it", directory.path);
  std::set<std::string> names;
  // NOLINTNEXTLINE(concurrency-mt-unsafe): own stream
  for (errno = 0; const dirent* entry = readdir(stream.get()); errno = 0)
    names.insert(entry->d_name);
  if (errno != 0) fail_system(errno, "{}: cannot list it", directory.path);
  names.erase(".");
  names.erase("..");
  for (const fs::path place : std::views::keys(mounts_)) {
    if (place.has_filename() && place.parent_path() == directory.path)
      names.insert(place.filename());
  }
  return {names.begin(), names.end()};
}

std::string GuestTree::target_of(const GuestFile& link) {
  std::string target(PATH_MAX, 0);
  const ssize_t length = readlinkat(link.handle->get(), "", target.data(), target.size());
  if (length < 0) fail_system(errno, "{}: cannot read this link", link.path);
  target.resize(length);
  if (link.volume->content.type != "ntfs") return target;
  if (target.starts_with("unsupported reparse")) {
    fail(ENOTSUP,
         "{}: Windows keeps it in a form that ntfs-3g cannot read, such as that of OneDrive or "
         "deduplication ({}); start the guest to get it",
         link.path, target);
  }
  // ntfs-3g starts the target of a junction with the place where the volume is mounted.
  const std::string place = link.volume->driver_directory + "/";
  if ((target + "/").starts_with(place))
    return "/" + target.substr(std::min(place.size(), target.size()));
  return target;
}

UniqueFd GuestTree::open(const GuestFile& file) {
  UniqueFd opened(::open(path_of_descriptor(file.handle->get()).c_str(), O_RDONLY | O_CLOEXEC));
  if (!opened) fail_system(errno, "{}: cannot read it", file.path);
  return opened;
}

}  // namespace diskport
