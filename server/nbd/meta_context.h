// The metadata contexts that block status can report.
#pragma once

#include <string>
#include <vector>

#include "server/exports/export.h"

namespace diskport::nbd {

struct MetaContext {
  enum Kind : uint8_t { kAllocation, kAllocationDepth, kDirtyBitmap };

  Kind kind = kAllocation;
  std::string name;
  std::shared_ptr<const DirtyBitmap> bitmap{};
};

// The contexts of an export that the queries ask for. Only a listing takes wildcards: "base:", and
// no query at all.
std::vector<MetaContext> match_contexts(const ExportInfo& info,
                                        const std::vector<std::string_view>& queries,
                                        bool is_listing);

}  // namespace diskport::nbd
