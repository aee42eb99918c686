#pragma once

#include "formats/driver/driver.h"

namespace diskport::qed {

// Implements Driver::recover(). The image stays marked as needing a check, since the writes that
// were in flight may have leaked clusters.
Task<> recover_image(ImageFiles files, OpenContext context, const JournalContents& journal);

}  // namespace diskport::qed
