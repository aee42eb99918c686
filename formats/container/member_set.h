#pragma once

#include "io/file/location.h"

namespace diskport {

struct MemberFile {
  std::string name;
  std::shared_ptr<File> file;     // It can be read at any offset.
  std::optional<uint32_t> crc{};  // This is set if reading the file does not verify it.
  bool is_chunk = false;          // It has been joined with others into another member.
  LocationPtr location{};  // This is set if it is a file of its own, as beside a loose OVF file.
};

// The members of a container, as a tree of files of their own. No name leads out of it.
// REQUIRES: a shared_ptr owns it, and it does not change once threads share it.
class MemberSet : public std::enable_shared_from_this<MemberSet> {
 public:
  explicit MemberSet(LocationPtr container) : container_(std::move(container)) {}

  const Location& container() const { return *container_; }
  const std::vector<MemberFile>& members() const { return members_; }

  // A member takes the place of an earlier one of the same name, as it would when unpacked.
  void add(MemberFile member);
  // Returns null if there is no such member.
  const MemberFile* find(std::string_view name) const;
  // Fails with ENOENT if there is no such member.
  LocationPtr locate(const std::string& name) const;

 private:
  const LocationPtr container_;
  std::vector<MemberFile> members_;
};

// Returns the name of the member that `relative` stands for in the member `from`.
std::string member_named_in(const std::string& from, const std::string& relative);

}  // namespace diskport
