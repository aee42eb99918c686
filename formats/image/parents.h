// Where to look for a parent. Its recorded paths are usually those of another host.
#pragma once

#include "formats/driver/driver.h"
#include "io/file/location.h"

namespace diskport {

// Returns the names that the link gives, relative to the child: each path that can be followed on
// this host, and then the last component of each.
std::vector<std::string> recorded_parent_names(const ParentLink& link);

// Returns the files beside the child whose names differ from a recorded one only in case. May
// block.
std::vector<std::string> names_in_other_case(const ParentLink& link, const Location& child);

// Returns all files of the format beside the child and one directory up, where VirtualBox has the
// base. It records no name for a VDI, and leaves a stale one when it deletes a snapshot. May block.
std::vector<std::string> names_of_format(const Location& child, const Driver& driver);

bool is_parent(const ParentLink& link, const ImageInfo& candidate);

// Weighs the candidates for a parent.
class ParentSearch {
 public:
  explicit ParentSearch(const ParentLink& link) : link_(link) {}

  // Says that no further candidate has a recorded name. Returns whether those are worth a look.
  bool go_by_id_alone();
  // Returns true if no other candidate can be better. A copy has the same ID, so the revision
  // counts.
  bool is_settled_by(const NamedFile& name, const FileId& file, const ImageInfo& candidate);
  // REQUIRES: this is called while `error` is being handled.
  void note_failure(const Error& error);
  // Returns a candidate with the right ID, or else one with a recorded name. Fails if there is
  // none.
  NamedFile best(const std::string& child_name) const;

 private:
  const ParentLink& link_;
  std::optional<NamedFile> with_right_id_;
  FileId file_with_right_id_;
  std::optional<NamedFile> with_recorded_name_;
  std::optional<NamedFile> rival_;  // It has the right ID too, and neither has a recorded name.
  bool ignores_recorded_names_ = false;
  std::exception_ptr failure_;
  std::string failure_text_;
};

}  // namespace diskport
