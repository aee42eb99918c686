#include "formats/image/parents.h"

#include <algorithm>

#include "formats/image/registry.h"
#include "io/base/text.h"

namespace diskport {
namespace {

// Each candidate has its headers read.
constexpr size_t kMaxCandidates = 1024;

std::string last_component_of(const std::string& path) {
  return path.substr(path.find_last_of("/\\") + 1);
}

}  // namespace

std::vector<std::string> recorded_parent_names(const ParentLink& link) {
  std::vector<std::string> names;
  const auto add = [&](const std::string& name) {
    if (!name.empty() && std::ranges::count(names, name) == 0) names.push_back(name);
  };
  for (std::string path : link.paths) {
    if (path.starts_with('\\') || path.find(':') == 1) continue;
    std::ranges::replace(path, '\\', '/');
    add(path.starts_with("./") ? path.substr(2) : path);
  }
  for (const std::string& path : link.paths) add(last_component_of(path));
  return names;
}

std::vector<std::string> names_in_other_case(const ParentLink& link, const Location& child) {
  std::vector<std::string> names;
  for (const std::string& name : child.names_in("")) {
    const auto differs_in_case = [&](const std::string& path) {
      return last_component_of(path) != name &&
             lower_case(last_component_of(path)) == lower_case(name);
    };
    if (std::ranges::any_of(link.paths, differs_in_case) && names.size() < kMaxCandidates)
      names.push_back(name);
  }
  return names;
}

std::vector<std::string> names_of_format(const Location& child, const Driver& driver) {
  std::vector<std::string> names;
  for (const std::string_view directory : {"", "../"}) {
    for (const std::string& name : child.names_in(std::string(directory))) {
      if (find_driver_by_suffix(suffix_of(name)) == &driver && names.size() < kMaxCandidates)
        names.push_back(std::string(directory) + name);
    }
  }
  return names;
}

bool is_parent(const ParentLink& link, const ImageInfo& candidate) {
  return std::ranges::find_first_of(link.ids, candidate.ids) != link.ids.end();
}

// The 32 bits of a VMDK's content ID are often the same in unrelated disks. And a copy that may
// have changed must not stand in for a parent that is there but cannot be read.
bool ParentSearch::go_by_id_alone() {
  const bool has_uuid = link_.ids.front().find('-') != std::string::npos;
  ignores_recorded_names_ = !link_.paths.empty();
  return link_.paths.empty() || (has_uuid && !with_right_id_ && !failure_);
}

bool ParentSearch::is_settled_by(const NamedFile& name, const FileId& file,
                                 const ImageInfo& candidate) {
  if (!link_.paths.empty() && !with_recorded_name_ && !ignores_recorded_names_)
    with_recorded_name_ = name;
  if (!is_parent(link_, candidate)) return false;
  if (!with_right_id_) {
    with_right_id_ = name;
    file_with_right_id_ = file;
  }
  if (ignores_recorded_names_ && file != file_with_right_id_) rival_ = name;
  return link_.revision.empty() ? !ignores_recorded_names_ : link_.revision == candidate.revision;
}

void ParentSearch::note_failure(const Error& error) {
  if (failure_ || error.code() == ENOENT || ignores_recorded_names_) return;
  failure_ = std::current_exception();
  failure_text_ = error.what();
}

NamedFile ParentSearch::best(const std::string& child_name) const {
  if (with_right_id_ && rival_) {
    fail(EINVAL, "{}: both {} and {} have the ID of its parent; {} with the right one", child_name,
         with_right_id_->name, rival_->name, Remedy::kBackingFile);
  }
  if (with_right_id_) return *with_right_id_;
  if (with_recorded_name_) return *with_recorded_name_;
  if (failure_ && !link_.paths.empty()) std::rethrow_exception(failure_);
  fail(ENOENT,
       "{}: its parent {}with the ID {} is missing; put it beside this file, or {} with its path{}",
       child_name, link_.paths.empty() ? "" : "\"" + safe_to_quote(link_.paths.front()) + "\" ",
       link_.ids.front(), Remedy::kBackingFile,
       failure_ ? "; it may be this file: " + failure_text_ : "");
}

}  // namespace diskport
