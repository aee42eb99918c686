#pragma once

#include <sys/stat.h>

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "io/base/error.h"
#include "io/base/unique_fd.h"
#include "io/file/file.h"

namespace diskport {

// QEMU's --cache modes.
enum class CacheMode : uint8_t { kWriteback, kWritethrough, kNone, kDirectSync, kUnsafe };

constexpr bool bypasses_page_cache(CacheMode mode) {
  return mode == CacheMode::kNone || mode == CacheMode::kDirectSync;
}

constexpr bool flushes_every_write(CacheMode mode) {
  return mode == CacheMode::kWritethrough || mode == CacheMode::kDirectSync;
}

// Whom an open file keeps out. Readers share a lock, and a writer holds it alone.
enum class Locking : uint8_t {
  kOn,           // The lock is seen by all programs that take locks.
  kThisProcess,  // It is seen by this process only, for storage that has no locks.
  kOff,          // There is no lock. This is for a quick look at the headers.
  kForceShare,   // There is no lock, and the File keeps up with another program's writes.
};

constexpr bool takes_process_lock(Locking locking) {
  return locking == Locking::kOn || locking == Locking::kThisProcess;
}

struct FileOptions {
  bool writable = false;
  Locking locking = Locking::kOn;
  CacheMode cache = CacheMode::kWriteback;

  bool operator==(const FileOptions&) const = default;
};

// Another program or export holds a conflicting lock.
struct FileInUse : ErrorWithCode<EBUSY> {
  using ErrorWithCode::ErrorWithCode;
};

// Remote storage does not answer, or not properly. This says nothing about the file itself.
struct StorageUnavailable : ErrorWithCode<EIO> {
  using ErrorWithCode::ErrorWithCode;
};

// A move leaves the old file under its name with this added.
inline constexpr std::string_view kOutdatedSuffix = ".diskport-outdated";

// See Location::has_moved().
struct FileHasMoved : ErrorWithCode<ESTALE> {
  using ErrorWithCode::ErrorWithCode;
};

// Two locations have equal IDs exactly if they are the same file, whatever their names. Each kind
// of storage starts its IDs with a prefix of its own.
using FileId = std::string;

// Shows whether a file has changed. The versions can only be compared for equality.
struct FileStamp {
  uint64_t size = 0;
  uint64_t content_version = 0;   // Changes with the content, but a program may set it back.
  uint64_t metadata_version = 0;  // Also changes with the owner or the mode, and is never set back.
};

// The owner, the group and the mode of a local file.
struct Permissions {
  // Whether the file belongs to root or to this process's user.
  bool is_own() const;
  // Whether whoever may read a file with these may also read one with `other`, which this process
  // can.
  bool has_no_reader_beyond(const Permissions& other) const;
  bool is_write_protected() const { return (mode & (S_IWUSR | S_IWGRP | S_IWOTH)) == 0; }

  uid_t owner = 0;
  gid_t group = 0;
  mode_t mode = 0;
};

class Location;
using LocationPtr = std::shared_ptr<const Location>;

// A file or directory that has been found but not opened, so that it can be checked first. open()
// opens that same file, even if its name has since been given to another. Each kind of storage
// implements this interface, and the code above it knows nothing else about where a file is.
//
// Thread-safe. Any call may block, and so may the destructor. Failures throw Error.
class Location : public std::enable_shared_from_this<Location> {
 public:
  enum class Kind : uint8_t { kFile, kBlockDevice, kDirectory, kOther };
  // Where else resolve() looks for a name that is not in the file's directory.
  enum class Fallback : uint8_t { kNone, kWorkingDirectory };

  virtual ~Location() = default;

  // The name by which it was found, for messages.
  virtual const std::string& name() const = 0;
  // An absolute name with no links in it, whose components are separated by slashes.
  virtual const std::string& canonical_name() const = 0;
  virtual Kind kind() const = 0;
  virtual bool is_remote() const { return false; }
  // Whether it is only a range of the file whose name it has, which then says nothing about it.
  virtual bool is_range() const { return false; }
  // Whether the storage itself takes no writes, as a web server or a snapshot does not.
  virtual bool is_read_only() const { return false; }
  virtual FileId id() const = 0;
  // Returns the stamp as it is now, not as it was when the file was found.
  virtual FileStamp stamp() const = 0;
  // The bytes of storage that the file takes up.
  virtual uint64_t allocated_size() const = 0;
  // Returns nothing if the storage has no such thing.
  virtual std::optional<Permissions> permissions() const { return std::nullopt; }
  // Whether every user who can enter the directory with this canonical name is known to be able to
  // read the file.
  virtual bool is_public_from(const std::string& /*directory*/) const { return false; }

  // Whether the file was moved after it had been found, and is now an outdated copy.
  virtual bool has_moved() const { return false; }
  // Whether the file has no name any more, so that only those who have it open can read it.
  virtual bool is_deleted() const { return false; }
  // Makes a device of that size if there is none and the storage can. Returns whether it has.
  virtual bool create_if_missing(uint64_t /*size*/) const { return false; }

  // Fails unless this is a file or a block device. Throws FileInUse if it cannot get the lock.
  virtual std::shared_ptr<File> open(const FileOptions& options) const = 0;
  // Whether open() would get its lock at once.
  virtual bool is_lockable(bool for_writing) const = 0;
  // Whether a program that takes locks has the file open for writing.
  virtual bool is_being_written() const = 0;
  // Whether the lock proves that a diskport process of this user has the file open for writing.
  virtual bool is_written_by(uid_t /*user*/) const { return false; }
  // Opens the file once more, so that another process can hold the writer's lock beyond the end of
  // this one. The result is empty if the storage has no such descriptor.
  // REQUIRES: this process has the file open for writing, with Locking::kOn.
  virtual UniqueFd open_for_keeper() const { return {}; }

  // Finds a name relative to this directory, or to the directory that this file is in. The result
  // may be anywhere, so check it before you open a name that is untrusted.
  virtual LocationPtr resolve(const std::string& name, Fallback fallback) const = 0;
  // Whether `other` is in the same directory as this file.
  virtual bool is_beside(const Location& other) const = 0;
  // Finds the file whose name is this one's with `suffix` added, or returns null. Fails with EPERM
  // if that could have been written by someone who cannot write this one.
  virtual LocationPtr find_companion(std::string_view /*suffix*/) const { return nullptr; }

  // Returns the names in one directory, sorted, or none if the storage cannot list it. `directory`
  // is found as by resolve().
  virtual std::vector<std::string> names_in(const std::string& /*directory*/) const { return {}; }

  // REQUIRES, for the next three calls: this is a directory. The names are relative to it.

  // Fails unless list() is permitted.
  virtual void require_listable() const {}
  // Returns the names of all entries at any depth, sorted. Links are not followed, and neither are
  // directories whose own name is among `skipped`.
  virtual std::vector<std::string> list(std::span<const std::string_view> /*skipped*/) const {
    return {};
  }
  // Returns nothing if there is no such entry, and kOther for a link.
  virtual std::optional<Kind> kind_of_entry(const std::string& /*name*/) const {
    return std::nullopt;
  }

  bool is_file() const { return kind() == Kind::kFile; }
  bool is_directory() const { return kind() == Kind::kDirectory; }

  // The format that the link to a moved image records, or empty. It overrules any other.
  const std::string& linked_format() const { return linked_format_; }
  // REQUIRES: nobody else has the location yet.
  void set_linked_format(std::string format) const { linked_format_ = std::move(format); }

 private:
  mutable std::string linked_format_;
};

// Whether `name` is at any depth below `directory`. Both are canonical names.
bool is_below(const std::string& name, const std::string& directory);
// Returns the canonical name of the directory that holds a location.
std::string directory_of(const Location& location);
// Returns ".zst" for "dump/backup.vma.zst", and "" for a name with no suffix.
std::string suffix_of(const std::string& name);

}  // namespace diskport
