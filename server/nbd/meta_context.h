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
  std::shared_ptr<const DirtyBitmap> bitmap{};  // set only for kDirtyBitmap
};

// Returns the export's contexts that match any of the queries. Wildcards apply only if
// `is_listing`: a query that ends in a colon, such as "base:", matches every name that starts with
// it, and an empty list of queries matches all contexts.
std::vector<MetaContext> match_contexts(const ExportInfo& info,
                                        const std::vector<std::string_view>& queries,
                                        bool is_listing);

}  // namespace diskport::nbd
