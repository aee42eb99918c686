#include "formats/driver/create_options.h"

#include "io/file/file.h"

namespace diskport {

Preallocation CreateOptions::take_preallocation() {
  const Choices<Preallocation> modes{{"off", Preallocation::kOff},
                                     {"metadata", Preallocation::kMetadata},
                                     {"falloc", Preallocation::kFalloc},
                                     {"full", Preallocation::kFull}};
  return take_choice("preallocation", Preallocation::kOff, modes);
}

void CreateOptions::require_all_taken(std::string_view format) const {
  if (format_options.empty()) return;
  std::string list;
  for (const std::string& key : known) list += " " + key;
  fail(EINVAL, "{} has no option \"{}\"; it has{}", format, format_options.begin()->first,
       known.empty() ? " none" : ":" + list);
}

Task<> preallocate(File& file, uint64_t size, Preallocation mode) {
  const uint64_t start = file.size();
  co_await file.resize(
      size, mode >= Preallocation::kFalloc ? AllocationMode::kAllocated : AllocationMode::kSparse);
  if (mode == Preallocation::kFull) co_await file.write_zeros(HostOffset(start), size - start);
}

}  // namespace diskport
