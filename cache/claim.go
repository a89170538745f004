package cache

// Claim adds a claim to a blob that is held, as uploading it again would, or
// returns ErrNotFound. It returns once the claim is durable.
func (s *Store) Claim(h Hash, wanted Claim) (info Info, err error) {
	// This shows that the file is there and sound, which the index alone does not.
	blob, err := s.Get(h)
	if err != nil {
		return Info{}, err
	}
	defer blob.File.Close()
	// This clears ended claims out of a full quota, which the change below does not.
	if err := s.AdmitClaim(wanted, blob.Size, h); err != nil {
		return Info{}, err
	}
	if s.remote != nil {
		if !s.takesUpload(blob.Size) {
			return Info{}, ErrTooLarge
		}
		in := &incoming{hash: h, size: blob.Size, mediaType: blob.Type, typeIsGuess: true, claim: &wanted}
		info, _, err = s.remote.upload(in, blob.File, false)
		return info, err
	}
	err = s.changeBlob(h, func(b *batch, old *record) (err error) {
		info, err = b.claim(old, wanted)
		return err
	})
	return info, err
}

func (b *batch) claim(old *record, wanted Claim) (Info, error) {
	if !old.verified {
		return Info{}, ErrNotFound
	}
	if err := b.admit(&wanted, old.files[0].size, old.hash); err != nil {
		return Info{}, err
	}
	r := *old
	r.stored = b.stamp()
	r.dropClaims(func(c claim) bool { return c.expired(b.now) })
	made := r.grant(wanted)
	held := old.files[0]
	r.files = []blobFile{{newSuffix(r.expiry(), held.suffix.extension()), held.size}}

	b.date(old.path(), &r)
	if err := b.succeed(old, &r); isAbsent(err) {
		return Info{}, ErrNotFound
	} else if err != nil {
		return Info{}, err
	}
	b.save(old, &r)
	return b.store.claimInfo(&r, made), nil
}
