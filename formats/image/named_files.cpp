#include "formats/image/named_files.h"

#include <algorithm>
#include <filesystem>

#include "formats/image/locate.h"
#include "formats/image/member_names.h"
#include "formats/image/registry.h"
#include "io/base/error.h"
#include "io/base/text.h"
#include "io/remote/url.h"

namespace diskport {
namespace {

// Returns the prefix that would allow a URL: its directory, or all of it if it has none.
std::string prefix_to_allow(const std::string& url) {
  const size_t slash = url.substr(0, url.find('?')).rfind('/');
  const bool has_directory = slash != std::string::npos && url[slash - 1] != '/';
  return has_directory ? url.substr(0, slash + 1) : url;
}

bool is_own_file(NamedFileLocation::Role role) {
  return role == NamedFileLocation::kOwnFile || role == NamedFileLocation::kVerifiedFile;
}

// QEMU numbers the extents of an image that has no suffix as in disk-s001.
bool is_numbered_extent(std::string_view name) {
  name = name.substr(0, name.find_last_not_of("0123456789") + 1);
  return name.ends_with("-s") || name.ends_with("-f");
}

bool is_allowed_by_user(const Location& file, const PathPolicy& policy) {
  return std::ranges::any_of(policy.allowed_directories, [&](const std::string& directory) {
    return is_below(file.canonical_name(), directory);
  });
}

bool is_served(const Location& file, const PathPolicy& policy) {
  return !policy.served_directory.empty() &&
         is_below(file.canonical_name(), policy.served_directory);
}

std::string how_to_rename(NamedFileLocation::Role role) {
  if (is_own_file(role)) return "correct the name in the image";
  if (role == NamedFileLocation::kDataFile) return std::string(words_for(Remedy::kNameDataFile));
  return fmt::format(
      "change the name with `qemu-img rebase -u`, or {} for each backing file from the top down to "
      "this one",
      Remedy::kBackingFile);
}

std::string_view noun_for(NamedFileLocation::Role role) {
  if (is_own_file(role)) return "file";
  return role == NamedFileLocation::kDataFile ? "data file" : "backing file";
}

// QEMU looks for a data file in the working directory, so that is the last resort for one.
LocationPtr find_named(const Location& image, const StorageName& name, NamedFileLocation::Role role,
                       const PathPolicy& policy, const std::string& description) {
  const std::string renaming = how_to_rename(role);
  const std::string& text = name.with_secrets();
  const bool is_url = name.protocol().has_value();
  if ((names_protocol(text) && !is_url) || text.find('\0') != std::string::npos) {
    fail(EPERM,
         "{} is refused: it is not a plain file name, and json: or such protocol names are never "
         "followed, even if you {} a directory; {}",
         description, Remedy::kAllowPath, renaming);
  }
  if (leads_to_local_socket(text))
    fail(EPERM, "{} is refused: an image may not lead to a local socket; {}", description,
         renaming);
  if (is_url && !is_allowed_url(text, policy.remote.allowed_urls)) {
    fail(EPERM,
         "{} is refused: it is a URL outside the allowed prefixes; if you trust the image, {} {}, "
         "or else {}",
         description, Remedy::kAllowUrl, shell_word(prefix_to_allow(name.shown())), renaming);
  }
  try {
    if (is_url) return locate_remote(name, policy.remote, NamedBy::kImage);
    return image.resolve(text, role == NamedFileLocation::kDataFile
                                   ? Location::Fallback::kWorkingDirectory
                                   : Location::Fallback::kNone);
  } catch (const Error& error) {
    if (is_own_file(role))
      fail(error.code(), "{} cannot be opened ({}); restore it beside the image", description,
           error.what());
    fail(error.code(), "{} cannot be opened ({}); restore it, or {}", description, error.what(),
         renaming);
  }
}

}  // namespace

bool is_in_allowed_place(const Location& file, const Location& image, const PathPolicy& policy) {
  if (is_allowed_by_user(file, policy) || is_served(file, policy)) return true;
  if (file.is_remote() && is_allowed_url(file.canonical_name(), policy.remote.allowed_urls))
    return true;
  // Being beside the image counts only for regular files. Otherwise an image on a block device
  // could name every other device in /dev.
  return file.is_file() && image.is_beside(file);
}

bool names_protocol(const std::string& name) {
  const size_t stop = name.find_first_of(":/");
  return stop != std::string::npos && name[stop] == ':';
}

NamedFileLocation::NamedFileLocation(const Location& image, const StorageName& name, Role role,
                                     const PathPolicy& policy)
    : image_(image),
      role_(role),
      policy_(policy),
      description_(fmt::format("{}: its {} \"{}\"", image.name(), noun_for(role), name)),
      location_(find_named(image, name, role, policy, description_)),
      is_in_allowed_place_(name.protocol() || is_in_allowed_place(*location_, image, policy)) {
  if (is_in_allowed_place_) return;
  if (location_->is_remote()) refuse("is outside the image's remote directory");
  if (!location_->is_file()) refuse("is not a regular file");
  if (policy.confine) {
    refuse(
        fmt::format("is not beside the image, and such files are not followed in a served "
                    "directory or when you {}",
                    Remedy::kConfine));
  }
}

// A raw disk has no signature, so only its name or its size tells it from a key or a document.
bool NamedFileLocation::is_disk(const Driver& driver) const {
  const std::string name = std::filesystem::path(location_->canonical_name()).filename();
  const Driver* named = format_by_name(name_of_whole(name).empty() ? name : name_of_whole(name));
  if (driver.traits().may_be_followed_anywhere || (named != nullptr && !named->is_archive()))
    return true;
  const uint64_t size = location_->stamp().size;
  return is_in_allowed_place_ && !name.starts_with('.') &&
         (size >= kMiB || is_numbered_extent(name)) && is_aligned(size, kSectorSize);
}

// An image from a stranger cannot be told from one's own by its content. But it is rarely both as
// private as the disk that it names and in the same directory.
bool NamedFileLocation::may_show_private_disk() const {
  const std::optional<Permissions> of_image = image_.permissions();
  return is_served(*location_, policy_) ||
         ((is_in_allowed_place_ || role_ == kParent) && of_image &&
          of_image->has_no_reader_beyond(*location_->permissions()));
}

void NamedFileLocation::require_allowed_as(const Driver& driver) const {
  if (is_allowed_by_user(*location_, policy_)) return;
  const std::optional<Permissions> permissions = location_->permissions();
  const bool is_in_reach = is_in_allowed_place_ || driver.traits().may_be_followed_anywhere;
  const bool is_template = permissions && permissions->is_write_protected() && role_ != kDataFile &&
                           is_disk(driver) && (is_in_reach || (permissions->mode & S_IROTH) != 0);
  if (is_template) return;
  if (!is_in_reach) refuse("is not beside the image and would be used as raw data");
  if (!permissions || role_ == kVerifiedFile || location_->is_public_from("/")) return;
  if (!is_disk(driver)) refuse("is private, and is not named as a disk");
  if (location_->is_public_from(directory_of(image_))) return;
  if (!may_show_private_disk()) {
    refuse(
        "is private, so it must be write-protected, or be beside an image that is as private and "
        "belongs to its owner or to you");
  }
}

void NamedFileLocation::require_writing_allowed() const {
  const std::optional<Permissions> of_image = image_.permissions();
  const std::optional<Permissions> of_file = location_->permissions();
  if (!of_image || !of_file || is_allowed_by_user(*location_, policy_)) return;
  if (!of_image->is_own() && of_image->owner != of_file->owner)
    refuse("would be written, but belongs to another user than the image does");
}

void NamedFileLocation::refuse(std::string_view reason) const {
  const bool is_remote = location_->is_remote();
  fail(EPERM, "{} is refused: {} {}; if you trust the image, {} {}", description_,
       location_->canonical_name(), reason, is_remote ? Remedy::kAllowUrl : Remedy::kAllowPath,
       shell_word(directory_of(*location_) + (is_remote ? "/" : "")));
}

}  // namespace diskport
