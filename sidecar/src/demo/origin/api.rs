//! The S3 operations that the store in memory answers. `s3s` refuses the rest.

use std::ops::Bound;
use std::time::SystemTime;

use bytes::Bytes;
use s3s::dto::{self, *};
use s3s::{Body, S3, S3Request, S3Response, S3Result, s3_error};

use super::{Attributes, MemoryOrigin, Object, Upload, etag_of};

const MAX_BODY: usize = 1 << 30;

type Answer<T> = S3Result<S3Response<T>>;

fn ok<T>(output: T) -> Answer<T> {
    Ok(S3Response::new(output))
}

async fn receive(body: Option<StreamingBlob>) -> S3Result<Bytes> {
    let mut body = body.map_or_else(Body::empty, Body::from);
    body.store_all_limited(MAX_BODY).await.map_err(|_| s3_error!(IncompleteBody))
}

fn unless_unchanged(object: Object, if_none_match: Option<ETagCondition>) -> S3Result<Object> {
    match if_none_match {
        Some(condition) if object.matches(&condition) => Err(s3_error!(NotModified)),
        _ => Ok(object),
    }
}

#[async_trait::async_trait]
impl S3 for MemoryOrigin {
    async fn create_bucket(&self, request: S3Request<CreateBucketInput>) -> Answer<CreateBucketOutput> {
        MemoryOrigin::create_bucket(self, &request.input.bucket);
        ok(Default::default())
    }

    async fn head_bucket(&self, request: S3Request<HeadBucketInput>) -> Answer<HeadBucketOutput> {
        self.0.lock().bucket(&request.input.bucket)?;
        ok(Default::default())
    }

    async fn list_buckets(&self, _: S3Request<ListBucketsInput>) -> Answer<ListBucketsOutput> {
        let creation_date = Some(SystemTime::UNIX_EPOCH.into());
        let describe = |name: &String| Bucket {
            name: Some(name.clone()),
            creation_date: Option::clone(&creation_date),
            ..Default::default()
        };
        let buckets = Some(self.0.lock().buckets.keys().map(describe).collect());
        ok(ListBucketsOutput { buckets, ..Default::default() })
    }

    async fn head_object(&self, request: S3Request<HeadObjectInput>) -> Answer<HeadObjectOutput> {
        let input = request.input;
        let object = self.0.lock().object(&input.bucket, &input.key, input.if_match.as_ref())?;
        let object = unless_unchanged(object, input.if_none_match)?;
        ok(HeadObjectOutput {
            accept_ranges: Some("bytes".into()),
            content_length: Some(object.body.len() as i64),
            content_type: object.attributes.content_type,
            metadata: object.attributes.metadata,
            e_tag: Some(object.etag),
            last_modified: Some(object.modified.into()),
            ..Default::default()
        })
    }

    async fn get_object(&self, request: S3Request<GetObjectInput>) -> Answer<GetObjectOutput> {
        let input = request.input;
        let object = self.0.lock().object(&input.bucket, &input.key, input.if_match.as_ref())?;
        let object = unless_unchanged(object, input.if_none_match)?;
        let size = object.body.len() as u64;
        let range = input.range.map(|range| range.check(size)).transpose()?;
        let span = range.clone().unwrap_or(0..size);
        let body = object.body.slice(span.start as usize..span.end as usize);
        ok(GetObjectOutput {
            accept_ranges: Some("bytes".into()),
            content_length: Some(body.len() as i64),
            content_range: range
                .map(|range| format!("bytes {}-{}/{size}", range.start, range.end.max(1) - 1)),
            body: Some(Body::from(body).into()),
            content_type: object.attributes.content_type,
            metadata: object.attributes.metadata,
            e_tag: Some(object.etag),
            last_modified: Some(object.modified.into()),
            ..Default::default()
        })
    }

    async fn put_object(&self, request: S3Request<PutObjectInput>) -> Answer<PutObjectOutput> {
        let input = request.input;
        let attributes = Attributes { content_type: input.content_type, metadata: input.metadata };
        let object = Object::new(receive(input.body).await?, attributes);
        let conditions = (input.if_match, input.if_none_match);
        let etag = self.0.lock().store((&input.bucket, &input.key), conditions, object)?;
        ok(PutObjectOutput { e_tag: Some(etag), ..Default::default() })
    }

    async fn copy_object(&self, request: S3Request<CopyObjectInput>) -> Answer<CopyObjectOutput> {
        let input = request.input;
        let CopySource::Bucket { bucket, key, .. } = &input.copy_source else {
            return Err(s3_error!(NotImplemented));
        };
        let mut state = self.0.lock();
        let mut object = state.object(bucket, key, input.copy_source_if_match.as_ref())?;
        object.modified = SystemTime::now();
        if input.metadata_directive.is_some_and(|directive| directive.as_str() == MetadataDirective::REPLACE)
        {
            object.attributes = Attributes { content_type: input.content_type, metadata: input.metadata };
        }
        let last_modified = Some(object.modified.into());
        let e_tag = Some(state.store((&input.bucket, &input.key), (None, None), object)?);
        let copy_object_result = Some(CopyObjectResult { e_tag, last_modified, ..Default::default() });
        ok(CopyObjectOutput { copy_object_result, ..Default::default() })
    }

    async fn delete_object(&self, request: S3Request<DeleteObjectInput>) -> Answer<DeleteObjectOutput> {
        self.0.lock().bucket(&request.input.bucket)?.remove(&request.input.key);
        ok(Default::default())
    }

    async fn delete_objects(&self, request: S3Request<DeleteObjectsInput>) -> Answer<DeleteObjectsOutput> {
        let mut state = self.0.lock();
        let bucket = state.bucket(&request.input.bucket)?;
        let delete = |object: ObjectIdentifier| {
            bucket.remove(&object.key);
            DeletedObject { key: Some(object.key), ..Default::default() }
        };
        let deleted = Some(request.input.delete.objects.into_iter().map(delete).collect());
        ok(DeleteObjectsOutput { deleted, ..Default::default() })
    }

    async fn list_objects_v2(&self, request: S3Request<ListObjectsV2Input>) -> Answer<ListObjectsV2Output> {
        let input = request.input;
        let prefix = input.prefix.clone().unwrap_or_default();
        let delimiter = input.delimiter.as_deref().filter(|delimiter| !delimiter.is_empty());
        let max_keys = input.max_keys.unwrap_or(1000).clamp(1, 1000);
        // A token is the last key that a page covered, in hexadecimal.
        let token = input
            .continuation_token
            .as_ref()
            .map(hex::decode)
            .transpose()
            .map_err(|_| s3_error!(InvalidToken))?;
        let after = token.map(|key| String::from_utf8_lossy(&key).into_owned()).or(input.start_after);
        let mut covered = after.unwrap_or_default();

        let (mut contents, mut folders, mut is_truncated) = (Vec::new(), Vec::new(), false);
        let mut state = self.0.lock();
        let rest = state.bucket(&input.bucket)?.range((Bound::Excluded(covered.clone()), Bound::Unbounded));
        for (key, object) in rest.filter(|(key, _)| key.starts_with(&prefix)) {
            let folder = delimiter.and_then(|delimiter| {
                key[prefix.len()..].find(delimiter).map(|at| &key[..prefix.len() + at + delimiter.len()])
            });
            let is_listed = folder.is_some() && folder == folders.last().copied();
            is_truncated = !is_listed && contents.len() + folders.len() == max_keys as usize;
            match folder {
                _ if is_truncated => break,
                Some(_) if is_listed => {}
                Some(folder) => folders.push(folder),
                None => contents.push(dto::Object {
                    key: Some(key.clone()),
                    size: Some(object.body.len() as i64),
                    e_tag: Some(object.etag.clone()),
                    last_modified: Some(object.modified.into()),
                    ..Default::default()
                }),
            }
            covered.clone_from(key);
        }
        ok(ListObjectsV2Output {
            name: Some(input.bucket),
            prefix: input.prefix,
            max_keys: Some(max_keys),
            key_count: Some((contents.len() + folders.len()) as i32),
            is_truncated: Some(is_truncated),
            next_continuation_token: is_truncated.then(|| hex::encode(covered)),
            contents: Some(contents),
            common_prefixes: Some(
                folders.iter().map(|&folder| CommonPrefix { prefix: Some(folder.into()) }).collect(),
            ),
            ..Default::default()
        })
    }

    async fn create_multipart_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> Answer<CreateMultipartUploadOutput> {
        let CreateMultipartUploadInput { bucket, key, content_type, metadata, .. } = request.input;
        let mut state = self.0.lock();
        state.bucket(&bucket)?;
        state.uploads_begun += 1;
        let id = state.uploads_begun.to_string();
        let upload = Upload { attributes: Attributes { content_type, metadata }, parts: Default::default() };
        state.uploads.insert(id.clone(), upload);
        ok(CreateMultipartUploadOutput {
            bucket: Some(bucket),
            key: Some(key),
            upload_id: Some(id),
            ..Default::default()
        })
    }

    async fn upload_part(&self, request: S3Request<UploadPartInput>) -> Answer<UploadPartOutput> {
        let input = request.input;
        let part = receive(input.body).await?;
        let e_tag = Some(etag_of(&part));
        self.0.lock().upload(&input.upload_id)?.parts.insert(input.part_number, part);
        ok(UploadPartOutput { e_tag, ..Default::default() })
    }

    async fn complete_multipart_upload(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> Answer<CompleteMultipartUploadOutput> {
        let input = request.input;
        let mut state = self.0.lock();
        let upload = state.upload(&input.upload_id)?;
        let listed = input.multipart_upload.and_then(|upload| upload.parts).unwrap_or_default();
        let find = |part: &CompletedPart| upload.parts.get(&part.part_number?).map(|part| &part[..]);
        let parts: Vec<_> =
            listed.iter().map(find).collect::<Option<_>>().ok_or_else(|| s3_error!(InvalidPart))?;
        let mut object = Object::new(parts.concat().into(), upload.attributes.clone());
        object.etag = ETag::Strong(format!("{}-{}", object.etag.value(), parts.len()));
        let e_tag =
            Some(state.store((&input.bucket, &input.key), (input.if_match, input.if_none_match), object)?);
        state.uploads.remove(&input.upload_id);
        ok(CompleteMultipartUploadOutput {
            bucket: Some(input.bucket),
            key: Some(input.key),
            e_tag,
            ..Default::default()
        })
    }

    async fn abort_multipart_upload(
        &self,
        request: S3Request<AbortMultipartUploadInput>,
    ) -> Answer<AbortMultipartUploadOutput> {
        self.0.lock().uploads.remove(&request.input.upload_id).ok_or_else(|| s3_error!(NoSuchUpload))?;
        ok(Default::default())
    }
}
